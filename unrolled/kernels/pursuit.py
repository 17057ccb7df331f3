"""Batched NNLS, on all atoms or on each signal's best-scored ones."""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.active_set import UNLIMITED, nnls
from unrolled.kernels.compiler import kernel, lower_gram
from unrolled.kernels.selection import as_bits, select, sort_by_score


def pursue(
    atoms: Array, gram: Array, Y: Array, scores: Array, widths: Array | int, refine: bool = True
) -> tuple[Array, Array]:
    """NNLS of each row of Y on its `widths` atoms of largest relu(score). Returns X and the residuals.

    `atoms` is A' in float64. Its rows and those of Y have norm one or zero. `gram` is A'A and sets the
    precision of the search; if it is empty, each signal computes the part it needs. Without `refine` the
    answer is only as accurate as `gram`.
    """
    X, R, certified = np.zeros((len(Y), len(atoms))), np.empty_like(Y), np.empty(len(Y), np.bool_)
    bits, counts = as_bits(scores), np.full(len(Y), widths, np.int64)
    _pursue(atoms, gram, Y, bits, counts, refine, X, R, certified)
    for row in np.flatnonzero(~certified):
        chosen = np.empty(len(atoms) + 1, np.int64)
        _by_householder(atoms, chosen[: select(bits[row], counts[row], chosen)], Y[row], X[row], R[row])
    return X, R


def fit_all(
    atoms: Array, gram: Array, Y: Array, start: Array | None, budget: int
) -> tuple[Array, Array, Array]:
    """NNLS of each row of Y on all atoms, from the support of `start`. Returns X, residuals and steps."""
    X = np.zeros((len(Y), len(atoms))) if start is None else np.array(start, np.float64, order="C")
    R, certified = np.empty_like(Y), np.empty(len(Y), np.bool_)
    steps = np.empty(len(Y), np.int64)
    _fit_all(atoms, gram, Y, budget, X, R, certified, steps)
    for row in np.flatnonzero(~certified):
        _by_householder(atoms, np.arange(len(atoms)), Y[row], X[row], R[row])
    return X, R, steps


def _by_householder(atoms: Array, chosen: Array, y: Array, x: Array, residual: Array) -> None:
    """Where the normal equations lose too many digits, SciPy's QR-based solver does not."""
    from scipy import optimize  # slow to import, and rarely needed

    x[:] = 0
    x[chosen] = optimize.nnls(atoms[chosen].T, y, maxiter=30 * len(chosen))[0]
    residual[:] = y - x @ atoms


@kernel
def _pursue(
    atoms: Array,
    gram: Array,
    Y: Array,
    bits: Array,
    counts: Array,
    refine: bool,
    X: Array,
    R: Array,
    certified: Array,
) -> None:
    n, m = atoms.shape
    widest = 0
    for count in counts:
        widest = max(widest, min(count, n))
    chosen, free = np.empty(n + 1, np.int64), np.empty(widest, np.int64)
    space, L = np.empty(widest * widest, gram.dtype), _factor_space(min(widest, m), gram)
    for row in range(len(Y)):
        count = select(bits[row], counts[row], chosen)
        # With the doubtful atoms last, dropping them barely touches the factor.
        which = sort_by_score(bits[row], chosen, count)
        H = space[: count * count].reshape(count, count)
        _local_gram(atoms, gram, which, H)
        for i in range(count):
            free[i] = i
        x, certified[row], _ = nnls(atoms, which, H, Y[row], free, count, L, refine, UNLIMITED, R[row])
        for i in range(count):
            X[row, which[i]] = x[i]


@kernel
def _fit_all(
    atoms: Array, gram: Array, Y: Array, budget: int, X: Array, R: Array, certified: Array, steps: Array
) -> None:
    n, m = atoms.shape
    everything, free, L = np.arange(n), np.empty(n, np.int64), _factor_space(min(n, m), gram)
    for row in range(len(Y)):
        size = 0
        for j in range(n):
            if X[row, j] > 0:
                free[size] = j
                size += 1
        x, certified[row], steps[row] = nnls(
            atoms, everything, gram, Y[row], free, size, L, True, budget, R[row]
        )
        for j in range(n):
            X[row, j] = x[j]


@kernel
def _factor_space(size: int, like: Array) -> Array:
    # An odd number of cache lines a row keeps a column of L from falling into one cache set.
    return np.empty((size, (size + 15) // 32 * 32 + 16), like.dtype)


@kernel
def _local_gram(atoms: Array, gram: Array, which: Array, H: Array) -> None:
    count = len(which)
    if len(gram) > 0:
        for i in range(count):
            source, target = gram[which[i]], H[i]
            for j in range(i + 1):
                target[j] = source[np.uint64(which[j])]
    elif count > 0:
        rows = np.empty((count, atoms.shape[1]), H.dtype)
        for i in range(count):
            source64, target = atoms[which[i]], rows[i]
            for j in range(len(target)):
                target[j] = source64[j]
        lower_gram(rows, H)
    for i in range(count):
        for j in range(i):
            H[j, i] = H[i, j]
