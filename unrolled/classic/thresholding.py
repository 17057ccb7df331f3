"""ReLU thresholding along the Newton or the gradient direction, with and without a pursuit."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from unrolled.classic.loop import Callback, Loop
from unrolled.classic.pursuit import pursuit_step
from unrolled.classic.steps import CG_TOLERANCE, keep_largest, largest, newton_direction, relu
from unrolled.core.arrays import Array, Matrix
from unrolled.core.methods import Needs, reference
from unrolled.core.result import Result
from unrolled.core.spectrum import Spectrum
from unrolled.core.stepsizes import Schedule, StepRules, Tuner, as_schedule
from unrolled.core.tuning import tuner

_ITERATIONS = 600
_PURSUIT_ITERATIONS = 50

_NDRT = StepRules(lambda m, n, k: 2.0, trace_multiple=0.65, paper_eps=0.1)
_NDRTP = StepRules(lambda m, n, k: math.ceil((1 + math.sqrt(n / m)) ** 2), trace_multiple=2.0, paper_eps=0.5)
_RHT = StepRules(lambda m, n, k: 0.6 - min(k, m) / (2 * m), trace_multiple=0.45)
_RHTP = StepRules(lambda m, n, k: 1.6, trace_multiple=1.6)

_of_bian = partial(reference, "Bian, Sun, Zhao, Zhou and Meng (2026)", needs=Needs.UNIT_COLUMNS)
_ROUGH_DIRECTION = {"cg_tol": 1e-3}  # it finds the support as well as an exact one


@_of_bian(rules=_NDRT, solve_options=_ROUGH_DIRECTION, finisher="ndrtp")
def ndrt(
    A: Any,
    y: Any,
    k: int,
    *,
    stepsize: Any = None,
    eps: Any = None,
    cg_tol: float = CG_TOLERANCE,
    max_iter: int | None = None,
    tol: float | None = None,
    x0: Any = None,
    callback: Callback | None = None,
) -> Result:
    """Newton-direction ReLU thresholding: Algorithm 1 of Bian, Sun, Zhao, Zhou and Meng (2026).

        x <- H_k(relu(x + stepsize (A'A + eps I)^-1 A' (y - A x)))

    Here relu sets negative entries to zero, and H_k keeps the k largest.

    Parameters
    ----------
    A : (m, n) array, sparse matrix or LinearOperator
        The matrix of y = A x + e. Tensors and data frames also serve, as in `unrolled.solve`.
    y : (m,) or (..., m) array
        One signal, or many along the leading axes.
    k : int
        The most nonzeros x may have.
    stepsize : float, one float an iteration, or str, optional
        Default 2, which assumes columns of norm near one. The last value of a list serves all later
        iterations. A string names one of the rules in `unrolled.classic`.
    eps : float or one float an iteration, optional
        The regularisation. Default 0.1.
    cg_tol : float
        The relative accuracy of the conjugate gradients that give the direction if A is not an array.
    max_iter : int, optional
        The most iterations. Default m, and at least the paper's 600.
    tol : float, optional
        Stop once |y - A x| <= tol |y|. Default 1e-10, or 1e-6 if A or y is float32. With 0, run exactly
        `max_iter` iterations and return the last.
    x0 : (n,) or (batch, n) array, optional
        The start. Default zero.
    callback : callable, optional
        Called with a copy of each iterate, of shape (n,), one signal after another.

    Returns
    -------
    Result
        x, (n,) or (..., n), is the iterate with the least residual.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(0, 30**-0.5, (30, 60))
    >>> unrolled.classic.ndrt(A, 2 * A[:, 7] + A[:, 40], k=2).x[[7, 40]]
    array([2., 1.])
    """
    loop = Loop(A, y, tol)
    A, k = loop.A, loop.sparsity(k, "ndrt")
    newton, spectrum = newton_direction(A, cg_tol)

    def iterates(schedule: Schedule, y: Array, x: Array) -> Iterator[Array]:
        for stepsize, eps in schedule:
            u = x + stepsize * newton(y - A @ x, eps)
            x = keep_largest(relu(u), k)
            yield x

    schedule = _NDRT.schedule(spectrum, k, stepsize, eps, _tuner(iterates, A, k))
    max_iter = max(loop.m, _ITERATIONS) if max_iter is None else max_iter
    return loop.run("ndrt", partial(iterates, schedule), max_iter, x0, callback)


@_of_bian(rules=_NDRTP, solve_options=_ROUGH_DIRECTION)
def ndrtp(
    A: Any,
    y: Any,
    k: int,
    *,
    stepsize: Any = None,
    eps: Any = None,
    cg_tol: float = CG_TOLERANCE,
    pursuit: str = "exact",
    max_iter: int | None = None,
    tol: float | None = None,
    x0: Any = None,
    callback: Callback | None = None,
) -> Result:
    """Newton-direction ReLU thresholding with a pursuit: Algorithm 2 of Bian et al. (2026).

        S <- the k largest of relu(x + stepsize (A'A + eps I)^-1 A' (y - A x))
        x <- argmin |y - A z| over z >= 0 on S

    Parameters
    ----------
    A, y, k
        As in `classic.ndrt`.
    stepsize : float, one float an iteration, or the name of a rule, optional
        Default ceil((1 + sqrt(n / m))^2).
    eps : float or one float an iteration, optional
        The regularisation. Default 0.5.
    cg_tol : float
        The relative accuracy of the direction, if A is not an array.
    pursuit : {"exact", "gradient_projection"}
        How the fit on S is found: exactly, or by the paper's own inner solver.
    max_iter : int, optional
        The most iterations. Default 50.
    tol, x0, callback : optional
        As in `classic.ndrt`.

    Returns
    -------
    Result
        x is the iterate with the least residual.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(0, 30**-0.5, (30, 60))
    >>> unrolled.classic.ndrtp(A, 2 * A[:, 7] + A[:, 40], k=2).x[[7, 40]]
    array([2., 1.])
    """
    loop = Loop(A, y, tol)
    A, k, pursue = loop.A, loop.sparsity(k, "ndrtp"), pursuit_step(loop.A, pursuit)
    newton, spectrum = newton_direction(A, cg_tol)

    def iterates(schedule: Schedule, y: Array, x: Array) -> Iterator[Array]:
        for stepsize, eps in schedule:
            u = x + stepsize * newton(y - A @ x, eps)
            x = pursue(y, largest(relu(u), k))
            yield x

    schedule = _NDRTP.schedule(spectrum, k, stepsize, eps, _tuner(iterates, A, k))
    max_iter = _PURSUIT_ITERATIONS if max_iter is None else max_iter
    return loop.run("ndrtp", partial(iterates, schedule), max_iter, x0, callback)


@_of_bian(rules=_RHT, finisher="rhtp")
def rht(
    A: Any,
    y: Any,
    k: int,
    *,
    stepsize: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    x0: Any = None,
    callback: Callback | None = None,
) -> Result:
    """ReLU-based hard thresholding, as run by Bian et al. (2026). Unlike `ndrt`, it factorises nothing.

        x <- H_k(relu(x + stepsize A' (y - A x)))

    Parameters
    ----------
    A, y, k
        As in `classic.ndrt`.
    stepsize : float, one float an iteration, or the name of a rule, optional
        Default 0.6 - k / 2m.
    max_iter, tol, x0, callback : optional
        As in `classic.ndrt`.

    Returns
    -------
    Result
        x is the iterate with the least residual.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(0, 30**-0.5, (30, 60))
    >>> unrolled.classic.rht(A, 2 * A[:, 7] + A[:, 40], k=2).x[[7, 40]]
    array([2., 1.])
    """
    loop = Loop(A, y, tol)
    A, k = loop.A, loop.sparsity(k, "rht")

    def iterates(schedule: Schedule, y: Array, x: Array) -> Iterator[Array]:
        for stepsize, _ in schedule:
            u = x + stepsize * (A.T @ (y - A @ x))
            x = keep_largest(relu(u), k)
            yield x

    schedule = _gradient_schedule(_RHT, A, k, stepsize, _tuner(iterates, A, k))
    max_iter = max(loop.m, _ITERATIONS) if max_iter is None else max_iter
    return loop.run("rht", partial(iterates, schedule), max_iter, x0, callback)


@_of_bian(rules=_RHTP)
def rhtp(
    A: Any,
    y: Any,
    k: int,
    *,
    stepsize: Any = None,
    pursuit: str = "exact",
    max_iter: int | None = None,
    tol: float | None = None,
    x0: Any = None,
    callback: Callback | None = None,
) -> Result:
    """ReLU-based hard thresholding with a pursuit, as run by Bian et al. (2026).

        S <- the k largest of relu(x + stepsize A' (y - A x))
        x <- argmin |y - A z| over z >= 0 on S

    Parameters
    ----------
    A, y, k
        As in `classic.ndrt`.
    stepsize : float, one float an iteration, or the name of a rule, optional
        Default 1.6.
    pursuit : {"exact", "gradient_projection"}
        How each fit is found: exactly, or by the inner solver of Bian et al.
    max_iter : int, optional
        The most iterations. Default 50.
    tol, x0, callback : optional
        As in `classic.ndrt`.

    Returns
    -------
    Result
        x is the iterate with the least residual.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(0, 30**-0.5, (30, 60))
    >>> unrolled.classic.rhtp(A, 2 * A[:, 7] + A[:, 40], k=2).x[[7, 40]]
    array([2., 1.])
    """
    loop = Loop(A, y, tol)
    A, k, pursue = loop.A, loop.sparsity(k, "rhtp"), pursuit_step(loop.A, pursuit)

    def iterates(schedule: Schedule, y: Array, x: Array) -> Iterator[Array]:
        for stepsize, _ in schedule:
            u = x + stepsize * (A.T @ (y - A @ x))
            x = pursue(y, largest(relu(u), k))
            yield x

    schedule = _gradient_schedule(_RHTP, A, k, stepsize, _tuner(iterates, A, k))
    max_iter = _PURSUIT_ITERATIONS if max_iter is None else max_iter
    return loop.run("rhtp", partial(iterates, schedule), max_iter, x0, callback)


def _gradient_schedule(rules: StepRules, A: Matrix, k: int, stepsize: Any, tune: Tuner) -> Schedule:
    """Numbers and the paper's stepsize need no singular values, which can cost more than the iterations."""
    if stepsize is None or (isinstance(stepsize, str) and stepsize == "paper"):
        stepsize = rules.paper_stepsize(A.shape[0], A.shape[1], k)
    if isinstance(stepsize, str):
        return rules.schedule(Spectrum.of(A), k, stepsize, None, tune)
    return Schedule(as_schedule(stepsize, "stepsize"), np.array([rules.default_eps()]))


def _tuner(iterates: Callable[[Schedule, Array, Array], Iterator[Array]], A: Matrix, k: int) -> Tuner:
    def trial(stepsize: float, eps: float, Y: Array) -> Iterator[Array]:
        streams = [iterates(Schedule.constant(stepsize, eps), y, np.zeros(A.shape[1])) for y in Y]
        return map(np.array, zip(*streams, strict=True))

    return tuner(trial, A, k)
