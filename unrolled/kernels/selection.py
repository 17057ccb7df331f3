"""The k largest entries of relu(u), without sorting or partitioning.

Read as signed integers, positive floats keep their order and negative ones are negative. So the k-th largest
value is found by bisection on the bits, where each step is one SIMD count.
"""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.compiler import kernel


def as_bits(scores: Array) -> Array:
    """Float scores as the integers that the kernels compare."""
    return np.ascontiguousarray(scores).view(np.int32 if scores.dtype == np.float32 else np.int64)


def largest_mask(scores: Array, counts: Array | int) -> Array:
    """For each row, True on the `counts` largest entries of relu(scores). Ties go to the lowest index."""
    mask = np.zeros(scores.shape, np.bool_)
    _mark_largest(as_bits(scores), np.full(len(scores), counts, np.int64), mask)
    return mask


@kernel
def _mark_largest(bits: Array, counts: Array, mask: Array) -> None:
    chosen = np.empty(bits.shape[1] + 1, np.int64)
    for row in range(len(bits)):
        for i in range(select(bits[row], counts[row], chosen)):
            mask[row, chosen[i]] = True


@kernel
def _count_above(bits: Array, level: int) -> int:
    bound, count = bits.dtype.type(level), np.int32(0)
    for i in range(len(bits)):
        count = np.int32(count + (bits[i] > bound))
    return int(count)


@kernel
def select(bits: Array, k: int, chosen: Array) -> int:
    """Write the indices of the k largest to `chosen`, which needs one spare slot. Returns how many."""
    k = min(k, len(bits))
    low, high = -1, np.iinfo(bits.dtype).max  # more than k lie above `low`, at most k above `high`
    while low + 1 < high:
        middle = 0 if low < 0 else low + (high - low) // 2
        above = _count_above(bits, middle)
        if above > k:
            low = middle
        else:
            high = middle
            if above == k:
                break
    count = 0
    for i in range(len(bits)):
        chosen[count] = i
        count += bits[i] > high
    for i in range(len(bits)):
        if count == k:
            break
        if max(bits[i], 0) == high:
            chosen[count] = i
            count += 1
    return k


@kernel
def sort_by_score(bits: Array, chosen: Array, count: int) -> Array:
    """The first `count` of `chosen`, best first. Counting ranks beats a sort at these sizes."""
    keys, ordered = np.empty(count, bits.dtype), np.full(count, -1, np.int64)
    for i in range(count):
        keys[i] = bits[chosen[i]]
    for i in range(count):
        rank = _count_above(keys, keys[i])
        while ordered[rank] >= 0:
            rank += 1
        ordered[rank] = chosen[i]
    return ordered
