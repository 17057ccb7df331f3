"""Least squares with upper bounds or a fixed sum, reduced to SciPy's NNLS, for work that is not compiled.

B has columns of norm one or zero. Each function gives None where it cannot vouch for the optimum.
"""

import numpy as np
import scipy
from scipy.linalg.blas import dnrm2

from unrolled.core.arrays import Array
from unrolled.kernels.active_set import KKT_TOLERANCE
from unrolled.kernels.compiler import count_work

_ROUNDS = 40
# If the atoms at their bounds make up all but this much of the sum, dividing by the rest costs digits.
_LEAST_REST = 1e-3
# An atom that is so many times shorter than y is lost in their difference.
_FARTHEST = 1e4


def split(nonnegative: Array) -> tuple[Array, Array]:
    """The atoms and the signs of nonnegative unknowns, of which a free atom is the difference of two."""
    atoms = np.concatenate((np.arange(len(nonnegative)), (~nonnegative).nonzero()[0]))
    return atoms, np.where(np.arange(len(atoms)) < len(nonnegative), 1.0, -1.0)


def on_simplex(B: Array, y: Array, shares: Array | None) -> Array | None:
    """argmin |y - B x| over x >= 0, with shares @ x = 1 if there are any.

    Under the sum, y - B x is linear in x. So any multiple of the best x is the best of its own sum, and one
    soft row that asks for a sum of one finds such a multiple (Lawson and Hanson, 1974, chapter 23).
    """
    if shares is not None:
        largest, size = shares[shares.argmax()], dnrm2(y)
        if not (largest > 0 and largest * size < _FARTHEST):
            return None
        target = np.zeros(len(y) + 1)
        weight = target[-1] = size + 1 / largest  # no less than the optimum's residual
        P = np.concatenate((-y, (weight,)))[:, None] * shares
        P[:-1] += B
        B, y = P, target
    try:
        x = scipy.optimize.nnls(B, y, maxiter=30 * B.shape[1])[0]
    except RuntimeError:  # it cycles among atoms that rounding cannot tell apart
        return None
    if shares is None:
        return x
    total = shares.dot(x)
    return x / total if total > 0 else None


def in_box(
    B: Array, y: Array, shares: Array | None, upper: Array, is_high: Array | None = None
) -> Array | None:
    """The same with x <= upper, given a guess of the atoms that are at that bound.

    Each atom keeps only one of its bounds, and is measured from there. If that optimum meets the others too,
    it is the answer. If not, the atoms that broke theirs change sides. On a wide B they would change back
    and forth, so there an atom stays at its upper bound until the residual pulls it down.
    """
    is_held, may_hold = None, shares is None and B.shape[0] < B.shape[1]
    for _ in range(_ROUNDS):
        count_work(20, 2 * B.size * min(B.shape))
        if is_high is None:
            away = x = on_simplex(B, y, shares)
        else:
            corner, signs = np.where(is_high, upper, 0), np.where(is_high, -1.0, 1.0)
            signs = signs if is_held is None else signs * ~is_held
            rest = 1.0 if shares is None else 1 - shares.dot(corner)
            if abs(rest) < _LEAST_REST:
                return None
            away = on_simplex(B * signs, y - B.dot(corner), None if shares is None else shares * signs / rest)
            x = None if away is None else corner + signs * away
        if away is None or x is None:
            return None
        is_beyond = away > upper
        is_pulled = False
        if is_held is not None:
            is_held = is_high & (away == 0) & ((y - B.dot(x)).dot(B) >= -KKT_TOLERANCE * dnrm2(y))
            is_pulled = bool(np.any((signs == 0) & ~is_held))
        if not (is_pulled or np.count_nonzero(is_beyond)):
            return x
        is_high = is_beyond if is_high is None else is_high ^ is_beyond
        if may_hold:
            is_held = is_high & (is_beyond if is_held is None else is_beyond | is_held)
    return None
