"""Nonnegative least squares for one signal: Lawson and Hanson's active set, with iterative refinement.

Steps come from the Gram matrix H, which may be float32. Between rounds the gradient is recomputed in float64
from the true residual, so the answer has float64 accuracy, and it is accepted only if it meets the KKT
conditions. Atoms and y have unit norm.
"""

from typing import Any

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels import cholesky
from unrolled.kernels.compiler import kernel
from unrolled.kernels.simd import every, where
from unrolled.kernels.vectors import correlate, dot, largest, position_of, subtract_combination

KKT_TOLERANCE = 2e-14
_EXACT_FIT = 2e-15
DUST = 1e-12
_ROUNDS = 8
UNLIMITED = 2**62


@kernel
def is_suspicious(residual: Any) -> Any:
    """Whether this much may hide behind a near-copy of a free atom, whose gradient is lost in rounding."""
    return (residual > DUST) & (residual < 1e-6)


@kernel
def nnls(
    atoms: Array,
    which: Array,
    H: Array,
    y: Array,
    free: Array,
    size: int,
    L: Array,
    refine: bool,
    budget: int,
    x: Array,
    residual: Array,
) -> tuple[bool, int]:
    """Fit y by atoms[which], whose Gram matrix is H, starting from the positions free[:size].

    Fills `x` and `residual`, and returns whether they can be trusted and the steps taken.
    Trusted means certified optimal, or else as good as H allows without `refine`, or as `budget` steps allow.
    """
    count = len(which)
    gradient = np.empty(count)
    for j in range(count):
        x[j] = 0
    most = min(count, len(y))  # more atoms cannot be independent
    step, rotations = np.empty(most, L.dtype), np.empty((most, 2), L.dtype)
    blur = 16 * np.finfo(L.dtype).eps
    correlate(atoms, which, y, gradient)

    size = _positive_start(H, free, size, L, gradient, step, rotations, 4 * blur)
    weights, used = np.empty(most), np.empty(most, np.int64)
    for i in range(size):
        x[free[i]] = weights[i] = step[i]
    subtract_combination(gradient, H, free, weights, size)

    tolerance, steps = max(blur, KKT_TOLERANCE / 2), 0
    for _ in range(_ROUNDS):
        size, taken = _grow(H, free, size, L, x, gradient, step, rotations, tolerance, budget - steps)
        steps += taken
        place = 0
        for j in range(count - 1, -1, -1):  # against the order of `correlate`, to start with cached atoms
            if x[j] > 0:
                used[place], weights[place] = which[j], x[j]
                place += 1
        for i in range(len(y)):
            residual[i] = y[i]
        subtract_combination(residual, atoms, used, weights, place)
        left = np.sqrt(dot(residual, residual, len(y)))
        if not refine or left <= _EXACT_FIT or steps == budget:
            return True, steps
        correlate(atoms, which, residual, gradient)
        violation, undecided = 0.0, False
        for j in range(count):
            violation = max(violation, abs(gradient[j]) if x[j] > 0 else gradient[j])
            undecided |= x[j] == 0 and abs(gradient[j]) <= KKT_TOLERANCE and H[j, j] > 0
        cholesky.solve(L, size, gradient, free, step)
        if violation <= KKT_TOLERANCE and dot(step, step, size) <= DUST**2:
            return not (undecided and is_suspicious(left)), steps
        size = _descend(H, free, size, L, x, gradient, step, rotations)
        tolerance = max(blur * violation, KKT_TOLERANCE / 2)
    return False, steps


@kernel
def _positive_start(
    H: Array, free: Array, size: int, L: Array, gradient: Array, step: Array, rotations: Array, floor: float
) -> int:
    """Drop atoms in blocks until the least-squares fit on the rest, left in `step`, is positive."""
    size = cholesky.factor(H, free, min(size, len(step)), L)
    while True:
        cholesky.solve(L, size, gradient, free, step)
        before = size
        for i in range(before - 1, -1, -1):
            if not step[i] > floor:
                cholesky.remove(free, size, L, i, rotations)
                size -= 1
        if size == before:
            return size


@kernel
def _grow(
    H: Array,
    free: Array,
    size: int,
    L: Array,
    x: Array,
    gradient: Array,
    step: Array,
    rotations: Array,
    tolerance: float,
    budget: int,
) -> tuple[int, int]:
    """Free the atom with the largest gradient and descend, until none is above the tolerance."""
    taken, bound = 0, np.empty(len(x))
    while taken < min(budget, 10 * len(x)):
        for j in every(len(x)):
            slope = gradient[j]
            bound[j] = where(x[j] == 0, slope, 0.0)
        steepest = largest(bound, len(x))
        if not steepest > tolerance:
            break
        best = position_of(bound, steepest, len(x))
        taken += 1
        if size < len(step) and cholesky.append(H, free, size, L, best):
            cholesky.solve(L, size + 1, gradient, free, step)
            size = _descend(H, free, size + 1, L, x, gradient, step, rotations)
        if x[best] == 0:
            gradient[best] = 0  # rounding keeps it out; the next true gradient has the last word
    return size, taken


@kernel
def _descend(
    H: Array, free: Array, size: int, L: Array, x: Array, gradient: Array, step: Array, rotations: Array
) -> int:
    """Follow the Newton `step` to the optimum on the free atoms, dropping each that reaches zero."""
    moved, change, slope, count = np.empty(size, np.int64), np.empty(size), np.empty(size), size
    for i in range(count):
        moved[i], change[i], slope[i] = free[i], x[free[i]], gradient[free[i]]
    length = 0.0
    while length < 1:
        length, blocking = 1.0, -1
        for i in range(size):
            if step[i] < 0 and x[free[i]] < -length * step[i]:
                length, blocking = -x[free[i]] / step[i], i
        for i in range(size - 1, -1, -1):
            atom = free[i]
            x[atom] += length * step[i]
            gradient[atom] *= 1 - length
            if i == blocking or not (x[atom] > DUST or (length < 1 and step[i] > 0)):
                x[atom] = 0
                cholesky.remove(free, size, L, i, rotations)
                size -= 1
        if length < 1:
            cholesky.solve(L, size, gradient, free, step)
    # The loop tracked the gradient on the free atoms alone. One update brings all of it up to date.
    for i in range(count):
        change[i], gradient[moved[i]] = x[moved[i]] - change[i], slope[i]
    subtract_combination(gradient, H, moved, change, count)
    return size
