"""The k largest entries of relu(u), without sorting or partitioning.

Read as signed integers, positive floats keep their order and negative ones are negative. So the k-th largest
value is found by bisection on the bits, where each step is one SIMD count.
"""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.compiler import kernel
from unrolled.kernels.vectors import list_above


def largest_mask(scores: Array, counts: Array | int) -> Array:
    """For each row, True on the `counts` largest entries of relu(scores). Ties go to the lowest index."""
    mask = np.zeros((len(scores), scores.shape[1] + 1), np.bool_)
    np.put_along_axis(mask, _largest(scores, counts, False), True, axis=1)
    return mask[:, :-1]


def best_first(scores: Array, counts: Array | int) -> Array:
    """For each row, the indices that `largest_mask` marks, from the largest down and padded with -1."""
    return _largest(scores, counts, True)


def _largest(scores: Array, counts: Array | int, in_order: bool) -> Array:
    counts = np.full(len(scores), np.minimum(counts, scores.shape[1]), np.int64)
    chosen = np.full((len(scores), counts.max(initial=0)), -1, np.int64)
    bits = np.ascontiguousarray(scores).view(np.int32 if scores.dtype == np.float32 else np.int64)
    _choose(bits, counts, in_order, chosen)
    return chosen


@kernel
def _choose(bits: Array, counts: Array, in_order: bool, chosen: Array) -> None:
    found, keys = np.empty(bits.shape[1] + 1, np.int64), np.empty(bits.shape[1], bits.dtype)
    for row in range(len(bits)):
        count, out = counts[row], chosen[row]
        _select(bits[row], count, found)
        for i in range(count):
            keys[i] = max(bits[row, found[i]], 0)
        for i in range(count):
            # Counting ranks beats a sort at these sizes.
            rank = _count_above(keys[:count], np.int64(keys[i])) if in_order else i
            while out[rank] >= 0:
                rank += 1
            out[rank] = found[i]


@_choose.in_numpy
def _(bits: Array, counts: Array, in_order: bool, chosen: Array) -> None:
    order = np.argsort(-np.maximum(bits, 0), axis=1, kind="stable")[:, : chosen.shape[1]]
    np.copyto(chosen, order, where=np.arange(chosen.shape[1]) < counts[:, None])


@kernel
def _count_above(bits: Array, level: int) -> int:
    bound, count = bits.dtype.type(level), np.int32(0)
    for i in range(len(bits)):
        count = np.int32(count + (bits[i] > bound))
    return int(count)


@kernel
def _select(bits: Array, k: int, chosen: Array) -> None:
    """Write the indices of the k largest to `chosen`."""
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
    count = list_above(bits, high, chosen)
    for i in range(len(bits)):
        if count == k:
            break
        if max(bits[i], 0) == high:
            chosen[count] = i
            count += 1
