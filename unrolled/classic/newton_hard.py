"""The signed forerunners of NDRT and NDRTP: hard thresholding along the Newton direction."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from unrolled.classic.loop import Callback, Iterates, Loop
from unrolled.classic.steps import keep_largest, largest, newton_direction
from unrolled.core.arrays import Array, columns, nonzero, norms, scale_columns, scatter
from unrolled.core.checks import as_positive, as_sparsity
from unrolled.core.result import Result, Status


def nsiht(
    A: Any,
    y: Any,
    k: int,
    *,
    stepsize: float | None = None,
    eps: float | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    x0: Any = None,
    callback: Callback | None = None,
) -> Result:
    """Newton-step-based iterative hard thresholding (Meng and Zhao), as given by Bian et al. (2026).

        x <- H_k(x + stepsize (A'A + eps I)^-1 A' (y - A x))

    x may have negative entries. The default eps is their rule, max(s_max^2 + 1, stepsize - s_min^2). The
    default stepsize is the largest that leaves eps at s_max^2 + 1. Other parameters are those of `ndrt`.
    """
    return _newton_hard(
        "nsiht", Loop(A, y, tol), k, stepsize, eps, 1000 if max_iter is None else max_iter, x0, callback
    )


def nshtp(
    A: Any,
    y: Any,
    k: int,
    *,
    stepsize: float | None = None,
    eps: float | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    x0: Any = None,
    callback: Callback | None = None,
) -> Result:
    """`nsiht` with a pursuit: least squares, of either sign, on the support that it chooses."""
    return _newton_hard(
        "nshtp", Loop(A, y, tol), k, stepsize, eps, 50 if max_iter is None else max_iter, x0, callback
    )


def _newton_hard(
    method: str,
    loop: Loop,
    k: int,
    stepsize: float | None,
    eps: float | None,
    max_iter: int,
    x0: Any,
    callback: Callback | None,
) -> Result:
    A, k = loop.A, as_sparsity(k, loop.n, method)
    newton, spectrum = newton_direction(A)
    least_eps = spectrum.largest + 1
    step = least_eps + spectrum.smallest if stepsize is None else as_positive(stepsize, "stepsize")
    ridge = max(least_eps, step - spectrum.smallest) if eps is None else as_positive(eps, "eps")

    def least_squares(y: Array, support: Array) -> Array:
        scales, size = nonzero(loop.scales[support]), nonzero(norms(y))
        B = scale_columns(columns(A, support), 1 / scales)
        if isinstance(B, np.ndarray):
            return scatter(np.linalg.lstsq(B, y)[0] / scales, support, loop.n)
        return scatter(lsqr(B, y / size, atol=1e-15, btol=1e-15)[0] * size / scales, support, loop.n)

    def iterates(y: Array, x: Array) -> Iterates:
        while k:
            u = x + step * newton(y - A @ x, ridge)
            x = keep_largest(u, k) if method == "nsiht" else least_squares(y, largest(np.abs(u), k))
            yield x
        return Status.CONVERGED

    return loop.run(method, iterates, max_iter, x0, callback)
