"""The pursuit step: nonnegative least squares on a given support."""

from collections.abc import Callable

import numpy as np
import scipy  # loads scipy.optimize, which is slow to import, on first use
from scipy import linalg
from scipy.sparse.linalg import lsqr

from unrolled.core.arrays import Array, Matrix, column_norms, columns, nonzero, norms, scale_columns, scatter
from unrolled.core.checks import as_choice

_ROUNDING = 1e-13
_PIVOTING_ROUNDS = 30
_PIVOTING_FROM = 40
_SMALLEST_PIVOT = 1e-2


def pursuit_step(A: Matrix, pursuit: str = "exact") -> Callable[[Array, Array], Array]:
    """The map (y, support) -> argmin |y - A z| over z >= 0 on that support."""
    is_exact = as_choice(pursuit, "pursuit", ("exact", "gradient_projection")) == "exact"
    scales = column_norms(A)

    def pursue(y: Array, support: Array) -> Array:
        if not len(support):
            return np.zeros(A.shape[1])
        B = columns(A, support)
        w = exact_nnls(B, y, scales[support]) if is_exact else gradient_projection_nnls(B, y)
        return scatter(w, support, A.shape[1])

    return pursue


def exact_nnls(B: Matrix, y: Array, scales: Array | None = None) -> Array:
    """argmin |y - B w| over w >= 0, in any units. `scales` holds B's column norms, if they are known."""
    scales, size = nonzero(column_norms(B) if scales is None else scales), nonzero(norms(y))
    B, y = scale_columns(B, 1 / scales), y / size
    w = _dense_nnls(B, y) if isinstance(B, np.ndarray) else _matrix_free_nnls(B, y)
    return np.where(w > _ROUNDING, w, 0) * size / scales


def _dense_nnls(B: Array, y: Array) -> Array:
    m, k = B.shape
    if _PIVOTING_FROM <= k < m:
        gram, correlation = B.T @ B, B.T @ y

        def least_squares(free: Array) -> Array:
            factor = linalg.cho_factor(gram[np.ix_(free, free)], check_finite=False)
            if np.any(np.diag(factor[0]) < _SMALLEST_PIVOT):
                raise linalg.LinAlgError("the normal equations would lose digits")
            return linalg.cho_solve(factor, correlation[free], check_finite=False)

        try:
            return _block_pivoting(B, y, least_squares)
        except linalg.LinAlgError:
            pass  # Lawson and Hanson's method is slower, but copes with anything.
    return scipy.optimize.nnls(B, y, maxiter=30 * k)[0]


def _block_pivoting(B: Array, y: Array, least_squares: Callable[[Array], Array]) -> Array:
    """Portugal, Judice and Vicente's method: exchange every variable that breaks the KKT conditions."""
    is_free = np.ones(B.shape[1], bool)
    for _ in range(_PIVOTING_ROUNDS):
        w = scatter(least_squares(np.flatnonzero(is_free)), np.flatnonzero(is_free), len(is_free))
        wrong = np.where(is_free, -w, B.T @ (y - B @ w)) > _ROUNDING
        if not wrong.any():
            return w
        is_free ^= wrong
    raise linalg.LinAlgError("block pivoting cycled")


def _matrix_free_nnls(B: Matrix, y: Array) -> Array:
    """Conjugate gradients (as LSQR) on the free variables, with a projected search that always descends."""
    k = B.shape[1]
    w, residual, free = np.zeros(k), y, np.arange(k)
    for _ in range(100 + 3 * k):
        step = lsqr(columns(B, free), residual, atol=1e-15, btol=1e-15, conlim=0, iter_lim=50 + 4 * k)[0]
        w = _projected_search(B, y, w, scatter(step, free, k))
        residual = y - B @ w
        gradient = B.T @ residual
        if np.where(w > 0, np.abs(gradient), gradient).max() <= _ROUNDING:
            break
        if np.abs(gradient[w > 0]).max(initial=0) <= 1e-3 * gradient.max():
            # Optimal on this face: a gradient step opens the next one.
            w = _projected_search(B, y, w, np.where(w > 0, 0, np.maximum(gradient, 0)))
            residual = y - B @ w
        free = np.flatnonzero(w > 0)
    return w


def _projected_search(B: Matrix, y: Array, w: Array, direction: Array) -> Array:
    residual = y - B @ w
    for length in 0.5 ** np.arange(50):
        trial = np.maximum(w + length * direction, 0)
        change = B @ (trial - w)
        if change @ change <= 2 * change @ residual:  # the squared residual fell, without cancellation
            return trial
    return w


def gradient_projection_nnls(B: Matrix, y: Array) -> Array:
    """The inner solver of Bian et al., section 4.1, with its published constants."""
    w = np.zeros(B.shape[1])
    for _ in range(300):
        step = gradient_projection_step(B, y, w, cap=0.6, zero=1e-6)
        w = np.maximum(w + step, 0)
        if norms(step) < 1e-8:
            break
    return w


def gradient_projection_step(B: Matrix, y: Array, w: Array, cap: float, zero: float) -> Array:
    """A step along the projected gradient, as far as `cap` or the first bound. Stable if cap |B|^2 < 2."""
    a = B.T @ (y - B @ w)
    d = np.where((a < 0) & (w <= zero), 0, a)
    falling = d < 0
    return np.min(-w[falling] / d[falling], initial=cap) * d
