"""python -m benchmarks.cliffs.targets [SEED]: calls that are easily slow, each beside its yardstick."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, nnls
from scipy.sparse.linalg import aslinearoperator

from benchmarks.clock import now
from unrolled import Solver, solve

_ROUNDS, _LOOP = 5, 1000
Run = Callable[[], object]
Row = tuple[str, Run, str, Run]


def _spikes(rng: np.random.Generator, n: int, k: int) -> np.ndarray:
    return rng.permuted(np.pad(np.abs(rng.standard_normal(k)), (0, n - k)))


def single_calls(rng: np.random.Generator) -> Iterator[Row]:
    A = rng.standard_normal((20_000, 10))
    y = A @ _spikes(rng, 10, 6) + rng.standard_normal(len(A))
    dual = partial(linprog, -y, A.T, np.zeros(10), bounds=(-1, 1))
    yield "20,000 x 10, l1", partial(solve, A, y, loss="l1"), "HiGHS on the dual", dual
    A, x = rng.standard_normal((150, 500)), _spikes(rng, 500, 15)
    for noise, share in ((0, 2), (0, 0.7), (0.05, 2), (0.05, 0.7), (0.05, 0.4)):
        y, name = (
            A @ x + noise * rng.standard_normal(150),
            f"150 x 500, noise {noise}, upper {share} of x's peak",
        )
        yield name, partial(solve, A, y, upper=share * x.max()), "SciPy", partial(nnls, A, y)
    A, x, y = rng.standard_normal((300, 1000)), _spikes(rng, 1000, 20), rng.standard_normal(300)
    yield "300 x 1000, y is noise", partial(solve, A, y), "SciPy", partial(nnls, A, y)
    for noise in (0, 0.003):
        plain = partial(solve, A, A @ x / x.sum() + noise * rng.standard_normal(300))
        yield f"300 x 1000, noise {noise}, sum_to_one", partial(plain, sum_to_one=True), "plain", plain
    A = sparse.diags_array(
        list(np.exp(-(np.arange(-8, 9) ** 2) / 8)), offsets=range(-8, 9), shape=(1460, 1460)
    )
    y = A @ _spikes(rng, 1460, 40)
    yield "a sparse blur of 1460", partial(solve, A, y), "as an array", partial(solve, A.toarray(), y)
    A = rng.standard_normal((1000, 3000))
    y = A @ _spikes(rng, 3000, 50)
    yield (
        "1000 x 3000 as an operator",
        partial(solve, aslinearoperator(A), y),
        "as an array",
        partial(solve, A, y),
    )
    A = np.c_[np.tril(0.95 ** np.abs(np.arange(1000)[:, None] - np.arange(1000))), np.ones(1000)]
    y = A @ np.append(_spikes(rng, 1000, 25), 2) + 0.05 * rng.standard_normal(1000)
    yield "a decay of 1000 as an array, free", partial(solve, A, y, free=[1000]), "SciPy", partial(nnls, A, y)


def loops(rng: np.random.Generator) -> Iterator[Row]:
    A, weights = rng.random((32, 8)), 0.5 + rng.random(32)
    X = np.array([_spikes(rng, 8, 4) for _ in range(_LOOP)])
    Y = X / X.sum(axis=1, keepdims=True) @ A.T + 0.01 * rng.standard_normal((_LOOP, 32))

    def loop(run: Callable[..., object], signals: np.ndarray = Y, **options: Any) -> Run:
        run = partial(run, **options)
        return lambda: [run(y) for y in signals]

    shared = {
        "weights": weights,
        "sum_to_one": True,
        "upper": 0.5,
        "free": [0],
        "ridge": 0.1,
        "smooth": 0.1,
        "k": 3,
    }
    own = {"weights": weights, "background": 0.01, "noise": 0.01 * np.sqrt(32)}
    runs = {"plain": loop(Solver(A).solve), "plain, no noise": loop(Solver(A).solve, X @ A.T)}
    runs |= {name: loop(Solver(A, **{name: value}).solve) for name, value in shared.items()}
    runs |= {f"own {name}": loop(Solver(A).solve, **{name: value}) for name, value in own.items()}
    runs["gaps"] = loop(Solver(A).solve, np.where(rng.random(Y.shape) < 0.1, np.nan, Y), missing="ignore")
    for name, run in runs.items():
        yield f"{_LOOP} calls at 32 x 8, {name}", run, "SciPy's plain", loop(partial(nnls, A))


def least_times(*runs: Run) -> np.ndarray:
    times = np.zeros((_ROUNDS, len(runs)))
    for turn, which in np.ndindex(times.shape):
        start = now()
        runs[which]()
        times[turn, which] = now() - start
    return times.min(axis=0)


if __name__ == "__main__":
    generator = np.random.default_rng(int(sys.argv[1]) if sys.argv[1:] else 0)
    for title, ours, other, theirs in (*single_calls(generator), *loops(generator)):
        own_time, time = 1e3 * least_times(ours, theirs)
        print(
            f"{title:50} {own_time:7.1f} ms, {own_time / time:5.2f} times {other} ({time:.1f} ms)", flush=True
        )
