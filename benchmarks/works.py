"""The problems that are raced, each with its peers at their best settings."""

from functools import partial

import numpy as np

import unrolled
from benchmarks.race import Contender, Work
from unrolled.core.errors import require
from unrolled.core.metrics import recovered
from unrolled.data import DataSpec, Problem

spams = require("spams", "bench")

SEED = 2026


def ours(A: np.ndarray, k: int | None, method: str = "auto", **options: object) -> Contender:
    def solve(Y: np.ndarray, threads: int) -> np.ndarray:
        return unrolled.solve(A, Y, k, method, threads=threads, **options).x

    return Contender(f"unrolled {method}", solve)


def spams_solve(
    name: str, A: np.ndarray, dtype: type, Y: np.ndarray, threads: int, **settings: object
) -> np.ndarray:
    scales = np.linalg.norm(A, axis=0)
    D, signals = np.asfortranarray(A / scales, dtype), np.asfortranarray(Y.T, dtype)
    codes = getattr(spams, name)(signals, D=D, numThreads=threads, **settings)
    return codes.multiply(1 / scales[:, None]).T.toarray()


def spams_peer(name: str, A: np.ndarray, dtype: type, **settings: object) -> Contender:
    shown = ", ".join(f"{key}={value}" for key, value in settings.items())
    return Contender(
        f"SPAMS {name}({shown}), {dtype.__name__}", partial(spams_solve, name, A, dtype, **settings)
    )


def positive_lassos(A: np.ndarray) -> list[Contender]:
    return [
        spams_peer("lasso", A, np.float64, pos=True, lambda1=1e-5),
        spams_peer("lasso", A, np.float64, pos=True, lambda1=1e-6),
        spams_peer("lasso", A, np.float32, pos=True, lambda1=2e-5),
    ]


def ndrtp_against_lasso() -> Work:
    problem = Problem(DataSpec(k=200), SEED)
    x, Y, _ = problem.draw("test", 0, 1024)
    contenders = [ours(problem.A, 200, "ndrtp"), *positive_lassos(problem.A)]
    return Work("NDRTP, k = 200", 10, Y, lambda X: recovered(X, x[: len(X)]), contenders)


WORKS = {"ndrtp": ndrtp_against_lasso}
