"""Batched NNLS, on all atoms or on each signal's best-scored ones.

`atoms` is A' in float64. Its rows and those of Y have norm one or zero. SciPy's QR-based solver takes small
work, which is not compiled, and the signals on which the normal equations lose too many digits.
"""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.active_set import DUST, UNLIMITED, nnls
from unrolled.kernels.cholesky import mirror, square
from unrolled.kernels.compiler import count_work, is_compiled, kernel
from unrolled.kernels.pivoting import MOST_IN_STEP, Table, in_step
from unrolled.kernels.selection import best_first
from unrolled.kernels.simd import prefetch
from unrolled.kernels.vectors import aligned
from unrolled.kernels.widths import DOUBLES
from unrolled.parallel.threads import paced

_FEWEST_IN_STEP = 16
_FAINT_RIDGE = 1e-8


def pursue(
    atoms: Array, gram: Array, Y: Array, scores: Array, widths: Array | int, refine: bool = True
) -> tuple[Array, Array]:
    """NNLS of each row of Y on its `widths` atoms of largest relu(score). Returns X and the residuals.

    `gram` is A'A and sets the precision of the search; if it is empty, each signal computes the part it
    needs. Without `refine` the answer is only as accurate as `gram`.
    """
    # With the doubtful atoms last, dropping them barely touches the factor.
    candidates = best_first(scores, widths)
    X, R, certified = np.zeros((len(Y), len(atoms))), np.empty_like(Y), np.zeros(len(Y), np.bool_)
    if is_compiled() and len(gram):
        R, certified, _ = _fit(atoms[None], gram[None], Y, candidates, X, refine, UNLIMITED)
    elif is_compiled():
        for one in (slice(row, row + 1) for row in range(len(Y))):
            chosen = candidates[one][candidates[one] >= 0]
            own, x = atoms[chosen], np.ones((1, len(chosen)))
            rounded = own.astype(gram.dtype, copy=False)
            local = (rounded @ rounded.T)[None]
            R[one], certified[one], _ = _fit(own[None], local, Y[one], None, x, refine, UNLIMITED)
            X[one, chosen] = x
    for row in np.flatnonzero(~certified):
        chosen = candidates[row, candidates[row] >= 0]
        X[row, chosen], R[row] = by_householder(atoms[chosen], Y[row])
    return X, R


def fit_all(
    atoms: Array, gram: Array, Y: Array, start: Array | None, budget: int, table: Table | None = None
) -> tuple[Array, Array, Array]:
    """NNLS of each row of Y on all atoms, from the support of `start`. Returns X, residuals and steps.

    `atoms` and `gram` are stacks: of one matrix for all signals, or of one for each. Where the active set
    does not run, the steps are the atoms that have joined the support.
    """
    count, (n, m) = len(Y), atoms.shape[1:]
    start = np.zeros((count, n)) if start is None else start
    if budget == UNLIMITED and table is not None:
        X, R, certified = table.solve(Y)
    elif budget != UNLIMITED or is_compiled():  # only the active set can stop early
        X = np.array(start, np.float64, order="C")
        R, certified, steps = _fit(atoms, gram, Y, None, X, True, budget)
        for row in np.flatnonzero(~certified):
            X[row], R[row] = by_householder(atoms[row % len(atoms)], Y[row])
        return X, R, steps
    elif pivots_in_step(count, m, n):
        X, R, certified = in_step(atoms, gram, Y)
    else:
        X, R, certified = np.empty((count, n)), np.empty_like(Y), np.zeros(count, np.bool_)
    for row in np.flatnonzero(~certified):
        X[row], R[row] = by_householder(atoms[row % len(atoms)], Y[row])
    return X, R, np.einsum("si->s", (X > 0) & (start <= 0), dtype=np.int64)


def pivots_in_step(signals: int, m: int, n: int) -> bool:
    """Whether there are enough signals, and few enough atoms, for that to beat a loop over SciPy."""
    return signals >= _FEWEST_IN_STEP and n <= min(m, MOST_IN_STEP)


def by_householder(atoms: Array, y: Array) -> tuple[Array, Array]:
    """SciPy's NNLS of one signal. Returns x and the residual."""
    import scipy.optimize  # slow to import, and large work rarely needs it

    try:
        x = scipy.optimize.nnls(atoms.T, y, maxiter=30 * len(atoms))[0] if len(atoms) else np.zeros(0)
    except RuntimeError:  # it cycles among atoms that rounding cannot tell apart, which a faint ridge does
        stacked = np.vstack([atoms.T, _FAINT_RIDGE * np.eye(len(atoms))])
        x = scipy.optimize.nnls(stacked, np.pad(y, (0, len(atoms))), maxiter=1000 * len(atoms))[0]
    x[x <= DUST] = 0
    count_work(5, 2 * atoms.size * min(atoms.shape))
    return x, y - x @ atoms


def seconds_by_householder(m: int, n: int) -> float:
    """About how long that takes."""
    return 3e-5 + 5e-10 * m * n * min(m, n)


def _fit(
    atoms: Array, gram: Array, Y: Array, candidates: Array | None, X: Array, refine: bool, budget: int
) -> tuple[Array, Array, Array]:
    """Fill X, starting from all the `candidates`, or without them from its own support.

    Returns the residuals, which answers can be trusted, and the steps taken.
    """
    R, certified, steps = np.empty_like(Y), np.empty(len(Y), np.bool_), np.empty(len(Y), np.int64)
    candidates = np.empty((0, 0), np.int64) if candidates is None else candidates
    for rows in paced(len(Y)):
        _fit_rows(rows.start, rows.stop, atoms, gram, Y, candidates, refine, budget, X, R, certified, steps)
    return R, certified, steps


@kernel
def _fit_rows(
    first: int,
    last: int,
    atoms: Array,
    gram: Array,
    Y: Array,
    candidates: Array,
    refine: bool,
    budget: int,
    X: Array,
    R: Array,
    certified: Array,
    steps: Array,
) -> None:
    _, n, m = atoms.shape
    widest = candidates.shape[1] if len(candidates) else n
    which, free, x = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n)
    part, L = square(candidates.shape[1], gram), square(min(widest, m), gram)
    residual = aligned(1, m, R)[0]
    for row in range(first, last):
        own, count, size = row % len(atoms), n, 0
        if len(candidates):
            count = size = _in_order(candidates[row], which, free)
            H = part
            _gather(gram[own], which[:count], H)
        else:
            H = gram[own]
            for j in range(n):
                which[j], free[size] = j, j
                size += X[row, j] > 0
        certified[row], steps[row] = nnls(
            atoms[own], which[:count], H, Y[row], free, size, L, refine, budget, x[:count], residual
        )
        for j in range(count):
            X[row, which[j]] = x[j]
        for j in range(m):
            R[row, j] = residual[j]


@kernel
def _in_order(candidates: Array, which: Array, positions: Array) -> int:
    """Sort the candidates into `which`, say where each went, and return how many there are.

    In this order they read only half of the Gram matrix, and each row of it forwards.
    """
    count = 0
    for atom in candidates:
        count += atom >= 0
    for i in range(count):
        atom, position = candidates[i], 0
        for j in range(count):
            position += candidates[j] < atom
        which[position], positions[i] = atom, position
    return count


@kernel
def _gather(gram: Array, which: Array, H: Array) -> None:
    """H = gram[which][:, which]. Each entry misses the cache, so only the upper tiles are read, and early."""
    for i in range(len(which)):
        left = i // DOUBLES * DOUBLES
        source, target, atoms = gram[which[i]], H[i, left:], which[left:]
        ahead = gram[which[min(i + 4, len(which) - 1)]]
        for j in range(len(atoms)):
            prefetch(ahead, atoms[j])
            target[j] = source[np.uint64(atoms[j])]
    mirror(H, H, len(which))
