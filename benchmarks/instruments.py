"""Races on convolutions and operators, against L-BFGS-B, Richardson-Lucy and OASIS."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, optimize, special
from scipy.sparse.linalg import LinearOperator

import unrolled
from benchmarks.data import calcium_traces, spike_correlation
from benchmarks.race import Contender, Work
from unrolled.core.metrics import recovered
from unrolled.operators import Convolution

SEED = 2026
# Two fits have the same optimum if their losses differ by less than this share.
_SAME = 1e-8
# The correlation of one neuron varies from the next by ten times as much.
_AS_CORRELATED = 0.01


def decay() -> Convolution:
    return Convolution(0.95 ** np.arange(160), centre=0)


def spot() -> Convolution:
    """A tilted Gaussian of deviation 1.5, which is not separable."""
    u, v = np.mgrid[-6:7, -6:7]
    kernel = np.exp(-(u**2 + v**2 + 0.5 * u * v) / (2 * 1.5**2))
    return Convolution(kernel / kernel.sum())


def planted(
    A: Convolution, shape: tuple[int, ...], rate: float, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(SEED)
    x = (rng.random(shape) < rate) * rng.uniform(0.5, 1.5, shape)
    y = A @ x
    return x, y + noise * rng.standard_normal(y.shape)


def trace(frames: int) -> tuple[Convolution, np.ndarray]:
    return decay(), planted(decay(), (frames,), 0.02, 0.1)[1]


def beads(side: int) -> tuple[Convolution, np.ndarray]:
    return spot(), planted(spot(), (side, side), 0.009, 0.002)[1]


def _products(A: Convolution, shape: tuple[int, ...]) -> list[Callable[[np.ndarray], np.ndarray]]:
    """The peers' own, by SciPy's FFT with the kernel's transform kept."""
    sizes = [fft.next_fast_len(a + b - 1, real=True) for a, b in zip(shape, A.kernel.shape, strict=True)]

    def product(kernel: np.ndarray, centre: Any) -> Callable[[np.ndarray], np.ndarray]:
        spectrum, window = fft.rfftn(kernel, sizes), tuple(map(slice, centre, np.add(centre, shape)))
        return lambda x: fft.irfftn(fft.rfftn(x, sizes) * spectrum, sizes)[window]

    return [
        product(A.kernel, A.centre),
        product(np.flip(A.kernel), np.subtract(A.kernel.shape, A.centre) - 1),
    ]


def _ours(A: Any, **options: Any) -> Contender:
    return Contender("unrolled", lambda Y, threads: unrolled.solve(A, Y, threads=threads, **options).x)


def _nnls(title: str, A: Convolution, y: np.ndarray, target: float) -> Work:
    forward, adjoint = _products(A, y.shape)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = forward(x.reshape(y.shape)) - y
        return np.vdot(residual, residual) / 2, adjoint(residual).ravel()

    best = unrolled.solve(A, y).x
    least, gradient = loss(best)
    assert np.abs(np.minimum(best.ravel(), gradient)).max() < 1e-7 * np.sqrt(least)  # it is the optimum

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= least * (1 + _SAME):
            raise StopIteration

    def lbfgsb(Y: np.ndarray, _: int) -> np.ndarray:
        """It is told the optimum's loss, and stops on reaching it."""
        limits = {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
        bounds = optimize.Bounds(0, np.inf)
        return optimize.minimize(
            loss, np.zeros(y.size), jac=True, method="L-BFGS-B", bounds=bounds, callback=stop, options=limits
        ).x[None]

    def is_right(X: np.ndarray) -> np.ndarray:
        return np.array([X.min() >= 0 and loss(X[0])[0] <= least * (1 + _SAME)])

    return Work(title, y[None], is_right, _ours(A), [Contender("L-BFGS-B", lbfgsb)], target)


def trace_nnls() -> Work:
    return _nnls("NNLS, a trace of 14,400 frames", *trace(14_400), 30)


def beads_nnls() -> Work:
    return _nnls("NNLS, beads on 256 x 256", *beads(256), 10)


def photons() -> Work:
    A, level = spot(), 20.0
    forward, adjoint = _products(A, (256, 256))
    y = np.random.default_rng(SEED).poisson(1000 * planted(A, (256, 256), 0.009, 0)[1] + level).astype(float)

    def richardson_lucy(Y: np.ndarray, _: int) -> np.ndarray:
        x, sums = np.full(y.shape, y.mean() - level), adjoint(np.ones(y.shape))
        for _ in range(2000):
            x *= adjoint(y / (forward(x) + level)) / sums
            x[x < 1e-100] = 0  # subnormal numbers would slow it
        return x[None]

    def deviance(X: np.ndarray) -> float:
        return special.kl_div(y, forward(X[0]) + level).sum()

    reached, peer = (
        deviance(richardson_lucy(y, 1)),
        Contender("Richardson-Lucy, 2,000 steps", richardson_lucy),
    )
    ours = _ours(A, loss="poisson", background=level)
    return Work(
        "counts, beads on 256 x 256", y[None], lambda X: np.array([deviance(X) <= reached]), ours, [peer], 3
    )


def calcium() -> Work:
    """All the neurons count as one signal. `solve` is given the decay that OASIS estimates for each."""
    from oasis.functions import deconvolve

    fast, slow = calcium_traces("gcamp6f"), calcium_traces("gcamp6s")
    traces, spikes = fast[0] + slow[0], fast[1] + slow[1]
    first = [deconvolve(y, penalty=1) for y in traces]
    rates = [float(np.ravel(each[3])[0]) for each in first]

    def ours(_: np.ndarray, threads: int) -> list[np.ndarray]:
        kernels = (rate ** np.arange(int(np.log(1e-3) / np.log(rate))) for rate in rates)
        return [
            unrolled.solve(Convolution(kernel, centre=0), y, background="constant", threads=threads).x
            for kernel, y in zip(kernels, traces, strict=True)
        ]

    def correlation(found: list[np.ndarray]) -> float:
        return np.mean(list(map(spike_correlation, found, spikes)))

    own, theirs = correlation(ours(np.zeros(1), 1)), correlation([each[1] for each in first])
    peer = Contender(
        f"OASIS, correlation {theirs:.3f}", lambda *_: [deconvolve(y, penalty=1)[1] for y in traces]
    )
    return Work(
        f"{len(traces)} calcium traces, correlation {own:.3f}",
        np.zeros((1, 1)),
        lambda found: np.array([correlation(found) >= theirs - _AS_CORRELATED]),
        Contender("unrolled", ours),
        [peer],
        1 / 2,
    )


def as_operator() -> Work:
    rng = np.random.default_rng(SEED)
    A, x = (
        rng.standard_normal((1000, 3000)),
        rng.permutation(np.pad(np.abs(rng.standard_normal(50)), (0, 2950))),
    )
    ours, peer = (
        _ours(LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)),
        Contender("the array", _ours(A).solve),
    )
    title = "Gaussian 1000 x 3000 as an operator"
    return Work(title, (A @ x)[None], lambda X: recovered(X, x[None], 1e-6), ours, [peer], 1 / 10)
