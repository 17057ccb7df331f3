"""ReLU thresholding along the Newton or the gradient direction, with and without a pursuit."""

from collections.abc import Callable
from itertools import count, islice
from typing import Any

import numpy as np

from unrolled.classic.loop import Callback, Iterates, Loop
from unrolled.classic.pursuit import pursuit_step
from unrolled.classic.steps import CG_TOLERANCE, keep_largest, largest, newton_direction, relu
from unrolled.core.arrays import Array
from unrolled.core.checks import as_positive, as_sparsity
from unrolled.core.metrics import error_db
from unrolled.core.result import Result, Status
from unrolled.core.spectrum import Spectrum
from unrolled.core.stepsizes import PAPER_EPS, choose_constants, validation_signals

_PURSUIT_ITERATIONS = 50
_TUNING_ITERATIONS = 16
_TUNING_SIGNALS = 8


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

    Parameters
    ----------
    A : (m, n) array, sparse matrix or LinearOperator
    y : (m,) or (batch, m)
    k : int
        The most nonzeros x may have.
    stepsize : float, one float an iteration, or the name of a rule
        Default 2. The last value of a list serves all later iterations.
    eps : float or one float an iteration
        Default 0.1.
    cg_tol : float
        The accuracy of the conjugate gradients that give the direction when A is not an array.
    max_iter : int
        Default m, and at least the paper's 600.
    tol : float
        Stop once |y - A x| <= tol |y|. With 0, run exactly `max_iter` iterations and return the last.
    x0 : (n,) or (batch, n)
        Default zero.
    callback : callable
        Called with each iterate.
    """
    return _threshold("ndrt", Loop(A, y, tol), k, stepsize, eps, None, max_iter, x0, callback, cg_tol)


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
    """NDRT with a pursuit: Algorithm 2 of Bian et al. (2026).

        S <- the k largest of relu(x + stepsize (A'A + eps I)^-1 A' (y - A x))
        x <- argmin |y - A z| over z >= 0 on S

    Parameters are those of `ndrt`. The defaults are stepsize ceil((1 + sqrt(n/m))^2), eps 0.5 and 50
    iterations. `pursuit` is "exact", or "gradient_projection" for the paper's own inner solver.
    """
    return _threshold("ndrtp", Loop(A, y, tol), k, stepsize, eps, pursuit, max_iter, x0, callback, cg_tol)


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
    """ReLU-based hard thresholding: x <- H_k(relu(x + stepsize A' (y - A x))).

    Parameters are those of `ndrt`. The default stepsize is 0.6 - k / 2m, as in Bian et al. (2026).
    """
    return _threshold("rht", Loop(A, y, tol), k, stepsize, None, None, max_iter, x0, callback)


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
    """RHT with a pursuit: `ndrtp` along the gradient A' (y - A x). The default stepsize is 1.6."""
    return _threshold("rhtp", Loop(A, y, tol), k, stepsize, None, pursuit, max_iter, x0, callback)


def _threshold(
    method: str,
    loop: Loop,
    k: int,
    stepsize: Any,
    eps: Any,
    pursuit: str | None,
    max_iter: int | None,
    x0: Any,
    callback: Callback | None,
    cg_tol: float = CG_TOLERANCE,
) -> Result:
    A, k = loop.A, as_sparsity(k, loop.n, method)
    pursue = None if pursuit is None else pursuit_step(A, pursuit)
    direction: Callable[[Array, float], Array]
    if method in PAPER_EPS:
        direction, spectrum = newton_direction(A, as_positive(cg_tol, "cg_tol"))
    else:
        direction, spectrum = (lambda r, _: A.T @ r), Spectrum.of(A)

    def iterates(y: Array, x: Array, stepsizes: Array, all_eps: Array) -> Iterates:
        for t in count() if k else ():
            u = x + stepsizes.take(t, mode="clip") * direction(y - A @ x, all_eps.take(t, mode="clip"))
            x = keep_largest(relu(u), k) if pursue is None else pursue(y, largest(relu(u), k))
            yield x
        return Status.CONVERGED  # only k = 0 gets here

    def score(trial_stepsize: float, trial_eps: float) -> float:
        errors = []
        for truth in validation_signals(loop.n, k, _TUNING_SIGNALS):
            stream = iterates(A @ truth, 0 * truth, np.array([trial_stepsize]), np.array([trial_eps]))
            errors += [max(float(error_db(x, truth)), -100) for x in islice(stream, _TUNING_ITERATIONS)]
        return float(np.sum(errors))

    constants = choose_constants(method, spectrum, k, stepsize, eps, score)
    if max_iter is None:
        max_iter = max(loop.m, 600) if pursue is None else _PURSUIT_ITERATIONS
    return loop.run(method, lambda y, x: iterates(y, x, *constants), max_iter, x0, callback)
