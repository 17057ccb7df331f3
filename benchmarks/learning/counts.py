"""Sources off the grid, of 1,000 photons each on a background of 20, under a blur of 1.3 pixels."""

import numpy as np
import torch
from scipy import ndimage, optimize, special
from scipy.spatial.distance import cdist

import unrolled
from benchmarks.learning.timing import timed, timed_fit
from unrolled.nn.operators.convolution import Convolved
from unrolled.operators import Convolution

DENSITIES = (0.005, 0.02, 0.05)  # sources a pixel
PHOTONS, LEVEL, BLUR, FINER, NM_A_PIXEL = 1000, 20, 1.3, 4, 100
_PENALTIES, _THRESHOLDS, _MATCH_NM = (0.003, 0.01, 0.03), (100, 200, 300, 400, 500), 250


def instrument() -> Convolution:
    line = np.exp(-((np.arange(-20, 21) / (FINER * BLUR)) ** 2) / 2)
    return Convolution(np.outer(line, line) / line.sum() ** 2, upsample=FINER)


def frames(
    rng: np.random.Generator, count: int, side: int, density: float
) -> tuple[list[np.ndarray], np.ndarray]:
    """The places in pixels, and the counts, which integrate the blur over each pixel."""
    places = [rng.uniform(0, side, (rng.poisson(density * side**2), 2)) for _ in range(count)]
    shares = [np.diff(special.ndtr((np.arange(side + 1) - each.T[:, :, None]) / BLUR)) for each in places]
    return places, rng.poisson([PHOTONS * rows.T @ columns + LEVEL for rows, columns in shares]).astype(float)


def weighted_l1(Y: np.ndarray, penalty: float) -> np.ndarray:
    """500 accelerated steps with a stepsize for each entry, in float32 and by the network's own products."""
    A, y = Convolved(instrument(), Y.shape[1:]).float(), torch.tensor(Y).float().flatten(1)
    weights, t = 1 / y.clamp(min=1), 1.0
    x = ahead = torch.zeros(len(y), A.shape[1])
    steps = 1 / A.adjoint(weights * A(x + 1))
    for _ in range(500):
        new, later = (
            (ahead + steps * (A.adjoint(weights * (y - LEVEL - A(ahead))) - penalty)).relu(),
            (1 + (1 + 4 * t * t) ** 0.5) / 2,
        )
        ahead, x, t = new + (t - 1) / later * (new - x), new, later
    return x.reshape(len(y), *A.layout.x_shape).double().numpy()


def error_db(X: np.ndarray, places: list[np.ndarray]) -> float:
    """Of the images under a blur of two fine entries."""
    truth = np.zeros_like(X)
    for image, own in zip(truth, places, strict=True):
        rows, columns = np.exp(
            -((np.arange(len(image)) + 0.5 - FINER * own.T[:, :, None]) ** 2) / 8
        ) / np.sqrt(8 * np.pi)
        image += PHOTONS * rows.T @ columns
    return 10 * np.log10(
        np.sum((ndimage.gaussian_filter(X, (0, 2, 2), mode="constant") - truth) ** 2) / np.sum(truth**2)
    )


def efficiency(X: np.ndarray, places: list[np.ndarray]) -> float:
    """That of Sage et al. (2019), at the best of a few thresholds. A source is the centroid around a peak."""
    smooth = ndimage.gaussian_filter(X, (0, 1, 1), mode="constant")
    is_peak, offsets = smooth == ndimage.maximum_filter(smooth, (1, 3, 3)), np.arange(-3, 4)
    mass, *moments = (
        ndimage.correlate(X, np.outer(offsets**a, offsets**b)[None], mode="constant")
        for a, b in ((0, 0), (1, 0), (0, 1))
    )
    scores = []
    for threshold in _THRESHOLDS:
        distances, total = [], 0
        for frame, true in enumerate(places):
            at = (frame, *np.nonzero(is_peak[frame] & (mass[frame] > threshold)))
            found = (
                np.transpose(at[1:]) + np.transpose([each[at] for each in moments]) / mass[at][:, None] + 0.5
            ) / FINER
            apart = NM_A_PIXEL * cdist(found, true)
            matched = apart[optimize.linear_sum_assignment(np.minimum(apart, _MATCH_NM))]
            distances.extend(matched[matched < _MATCH_NM])
            total += len(found) + len(true)
        jaccard = 100 * len(distances) / (total - len(distances))
        scores.append(100 - np.hypot(100 - jaccard, np.sqrt(np.mean(np.square(distances)))))
    return max(scores)


def measure(density: float) -> None:
    name, A, rng = f"counts at {density}", instrument(), np.random.default_rng(0)
    network, _ = timed_fit(name, A, frames(rng, 50, 64, density)[1], loss="poisson", background=LEVEL)
    places, Y = frames(rng, 10, 64, density)
    result = unrolled.solve(A, Y, method=network)
    peers = [weighted_l1(Y, penalty) for penalty in _PENALTIES]
    for label, found in (("fit", [result.x]), ("weighted l1", peers)):
        error, score = min(error_db(X, places) for X in found), max(efficiency(X, places) for X in found)
        print(f"{name}: {label:11} {error:6.2f} dB   efficiency {score:.1f}", flush=True)
    if density == DENSITIES[1]:
        large = frames(rng, 1, 512, density)[1]
        ours, theirs = (
            timed(lambda: unrolled.solve(A, large, method=network))[1],
            timed(lambda: weighted_l1(large, _PENALTIES[1]))[1],
        )
        print(
            f"{name}: 512 x 512 takes {ours:.1f} s, and weighted l1 {theirs:.0f} s: {theirs / ours:.1f} "
            "times as long"
        )
