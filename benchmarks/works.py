"""The problems that are raced, each with the ratio that is aimed at."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from benchmarks import contenders, instruments, measurements
from benchmarks.data import usgs_library
from benchmarks.race import Contender, Work
from unrolled.core.metrics import recovered, relative_error
from unrolled.data import DataSpec, Problem

SEED = 2026
_CHECKED = 256


def _recovery(
    title: str,
    spec: DataSpec,
    signals: int,
    field: Callable[[np.ndarray], list[Contender]],
    target: float,
    tolerance: float = 1e-4,
) -> Work:
    problem = Problem(spec, SEED)
    x, Y, _ = problem.draw("test", 0, signals)
    ours, *peers = field(problem.A)
    return Work(title, Y, lambda X: recovered(X, x[: len(X)], tolerance), ours, peers, target)


def _no_worse_than(reference: np.ndarray, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Noisy answers are right if their mean error is no larger than the reference's on the same signals."""
    errors = relative_error(reference, x[: len(reference)])

    def is_right(X: np.ndarray) -> np.ndarray:
        count = min(len(X), len(errors))
        return np.array([relative_error(X[:count], x[:count]).mean() <= 1.001 * errors[:count].mean()])

    return is_right


def _as_good_as_scipy(A: np.ndarray, Y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The first answers must reach SciPy's residual. A is one matrix, or one a signal."""
    matrices = np.broadcast_to(A, (len(Y), *A.shape[-2:]))[:_CHECKED]
    least = np.array([optimize.nnls(matrix, y)[1] for matrix, y in zip(matrices, Y, strict=False)])

    def is_right(X: np.ndarray) -> np.ndarray:
        X = X[: len(least)]
        residual = np.linalg.norm(Y[: len(X)] - np.einsum("sij,sj->si", matrices[: len(X)], X), axis=1)
        return (X.min(axis=1) >= -1e-12) & (np.abs(residual / least[: len(X)] - 1) <= 1e-8)

    return is_right


def standard(k: int, target: float) -> Work:
    def field(A: np.ndarray) -> list[Contender]:
        return [contenders.ours(A, k), *contenders.spams_omps(A, k), *contenders.spams_lassos(A, (2e-6,))]

    return _recovery(f"4,096 signals, k = {k}", DataSpec(k=k), 4096, field, target)


def noisy() -> Work:
    problem = Problem(DataSpec(k=100, snr_db=20), SEED)
    A, (x, Y, _) = problem.A, problem.draw("test", 0, 4096)
    peers = [contenders.spams_peer("omp", A, dtype, L=100, eps=1e-12) for dtype in (np.float32, np.float64)]
    is_right = _no_worse_than(peers[0].solve(Y[:_CHECKED], 1).toarray(), x)
    return Work("k = 100, noise at 20 dB, not stated", Y, is_right, contenders.ours(A, 100), peers, 1.5)


def _tiny(title: str, signals: int, ours: Callable[[np.ndarray], Contender], target: float) -> Work:
    rng = np.random.default_rng(SEED)
    A, x = rng.random((32, 8)), rng.random((signals, 8)) * (rng.random((signals, 8)) < 0.5)
    Y = x @ A.T + 0.05 * rng.standard_normal((signals, 32))
    return Work(title, Y, _as_good_as_scipy(A, Y), ours(A), [contenders.scipy_nnls(A)], target)


def stacked() -> Work:
    import torch

    from unrolled import nn

    rng = np.random.default_rng(SEED)
    A, Y = rng.standard_normal((4096, 16, 5)), rng.standard_normal((4096, 16))

    def ours(Y: np.ndarray, threads: int) -> np.ndarray:
        torch.set_num_threads(threads)
        return nn.nnls(torch.from_numpy(A[: len(Y)]), torch.from_numpy(Y)).numpy()

    def loop(Y: np.ndarray, _: int) -> np.ndarray:
        return np.array([optimize.nnls(matrix, y)[0] for matrix, y in zip(A, Y, strict=False)])

    title, peers = "nn.nnls, a 16 x 5 matrix for each of 4,096 signals", [Contender("SciPy nnls", loop)]
    return Work(title, Y, _as_good_as_scipy(A, Y), Contender("unrolled", ours), peers, 1)


def one_signal() -> Work:
    def field(A: np.ndarray) -> list[Contender]:
        return [contenders.ours(A, 200), contenders.scipy_nnls(A)]

    return _recovery("one signal, k = 200", DataSpec(k=200), 1, field, 4)


def nnlad() -> Work:
    def field(A: np.ndarray) -> list[Contender]:
        settings = [(form, "highs-ds", presolve) for form in ("primal", "dual") for presolve in (True, False)]
        peers = [contenders.highs(A, *each) for each in [*settings, ("primal", "highs-ipm", True)]]
        return [contenders.ours(A, None, loss="l1"), *peers]

    spec = DataSpec(
        m=256, n=1024, k=32, matrix="left_regular", magnitudes="simplex", noise="peaky", l1_snr=10
    )
    return _recovery("NNLAD, 512 signals", spec, 512, field, 5, tolerance=1e-6)


def _mixtures(signals: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    A = usgs_library()
    x, Y, _ = Problem(DataSpec(k=4, magnitudes="simplex", snr_db=40), SEED, A).draw("test", 0, signals)
    return A, x, Y


def usgs() -> Work:
    A, x, Y = _mixtures(512)
    peer = contenders.scipy_nnls(A)
    is_right = _no_worse_than(peer.solve(Y[:_CHECKED], 1), x)
    return Work("USGS library, 4 spectra at 40 dB", Y, is_right, contenders.ours(A, None), [peer], 8)


def usgs_nnls() -> Work:
    A, _, Y = _mixtures(4096)
    peers = [*contenders.spams_lassos(A, (0.0, 1e-12)), contenders.scipy_nnls(A)]
    return Work(
        "USGS library, plain NNLS", Y, _as_good_as_scipy(A, Y), contenders.ours(A, None, "nnls"), peers, 2
    )


WORKS: dict[str, Callable[[], Work]] = {
    "k20": partial(standard, 20, 3),
    "k50": partial(standard, 50, 10),
    "k100": partial(standard, 100, 12),
    "k200": partial(standard, 200, 15),
    "noisy": noisy,
    "single": one_signal,
    "tiny": partial(_tiny, "NNLS, 32 x 8, 200,000 signals", 200_000, partial(contenders.ours, k=None), 15),
    "calls": partial(_tiny, "NNLS, 32 x 8, one call a signal", 10_000, contenders.ours_in_a_loop, 0.25),
    "stacked": stacked,
    "usgs": usgs,
    "usgs_nnls": usgs_nnls,
    "nnlad": nnlad,
    "weights": measurements.weights,
    "upper": measurements.upper,
    "ridge": measurements.ridge,
    "trace": instruments.trace_nnls,
    "calcium": instruments.calcium,
    "beads": instruments.beads_nnls,
    "photons": instruments.photons,
    "operator": instruments.as_operator,
}
