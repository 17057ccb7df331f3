"""Images of overlapping ellipses, from Fourier samples or from a few projections, with noise at 40 dB."""

import resource
from typing import Any

import numpy as np
from scipy import sparse

import unrolled
from benchmarks.learning.timing import timed, timed_fit
from unrolled.core.metrics import error_db
from unrolled.operators import Fourier

SNR_DB, UNSEEN = 40, 5
_RIDGES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3)  # times the mean squared norm of a column


def ellipses(rng: np.random.Generator, count: int, side: int) -> np.ndarray:
    places, X = np.mgrid[:side, :side].T / side, np.zeros((count, side, side))
    for x in X:
        for _ in range(rng.integers(6, 13)):
            turn = np.linalg.qr(rng.standard_normal((2, 2)))[0]
            scaled = (places - rng.uniform(0.15, 0.85, 2)) @ turn / rng.uniform(0.03, 0.15, 2)
            x += rng.uniform(0.3, 1) * (np.sum(scaled**2, axis=-1) < 1)
    return X


def fourier(rng: np.random.Generator, side: int) -> Fourier:
    """A tenth of the coefficients, with a density that falls as the square of the frequency."""
    frequencies = np.fft.fftfreq(side)
    keys = rng.exponential(size=(side, side)) * (np.hypot(frequencies[:, None], frequencies) + 1 / side) ** 2
    return Fourier(keys <= np.quantile(keys, 0.1))


def projections(rng: np.random.Generator, side: int) -> sparse.csr_array:
    """Along side / 8 directions. A pixel is shared between the two nearest detectors."""
    (u, v), bins, blocks = (
        (np.mgrid[:side, :side] - (side - 1) / 2).reshape(2, -1),
        int(side * 2**0.5) + 3,
        [],
    )
    for angle in np.linspace(0, np.pi, side // 8, endpoint=False):
        first, share = np.divmod(u * np.cos(angle) + v * np.sin(angle) + (bins - 1) / 2, 1)
        places = (np.r_[first, first + 1].astype(int), np.tile(np.arange(side**2), 2))
        blocks.append(sparse.csr_array((np.r_[1 - share, share], places), (bins, side**2)))
    return sparse.vstack(blocks, "csr")


CASES = {
    "fourier": (fourier, 128, True),
    "projections": (projections, 128, True),
    "fourier_alone": (fourier, 128, False),
    "fourier_256": (fourier, 256, True),
    "projections_256": (projections, 256, True),
}


def measured(A: Any, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    Y = A @ X if isinstance(A, Fourier) else X.reshape(len(X), -1) @ A.T
    noise = rng.standard_normal(Y.shape) + (
        1j * rng.standard_normal(Y.shape) if isinstance(A, Fourier) else 0
    )
    return Y + noise * (np.linalg.norm(Y, axis=1) / np.linalg.norm(noise, axis=1))[:, None] * 10 ** (
        -SNR_DB / 20
    )


def measure(name: str) -> None:
    (build, side, with_examples), rng = CASES[name], np.random.default_rng(0)
    A, X = build(rng, side), ellipses(rng, 200 + UNSEEN, side)
    Y = measured(A, X, rng)
    network, _ = timed_fit(name, A, Y[UNSEEN:], x=X[UNSEEN:] if with_examples else None, shape=(side, side))
    print(
        f"{name}: the process has held {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB "
        "at most"
    )

    def error(count: int, **options: Any) -> float:
        found = unrolled.solve(A, Y[:count], **options).x.reshape(count, -1)
        return float(np.mean(error_db(found, X[:count].reshape(count, -1))))

    energy = np.sum(
        np.abs(measured(A, np.eye(1, side**2, side * (side + 1) // 2).reshape(1, side, side), rng)) ** 2
    )
    quickly = {"method": "nnls_accelerated", "max_iter": 1500}  # the default is slow under a faint ridge
    best = min((share * energy for share in _RIDGES), key=lambda ridge: error(1, ridge=ridge, **quickly))
    for label, options in (("fit", {"method": network}), (f"ridge {best:.2g}", {"ridge": best} | quickly)):
        value, seconds = timed(lambda options=options: error(UNSEEN, **options))
        print(f"{name}: {label:12} {value:6.1f} dB   {seconds / UNSEEN:.1f} s an image", flush=True)
