"""Vector operations, as the plain loops that LLVM turns into SIMD, and as NumPy for small work."""

from typing import Any

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.compiler import kernel
from unrolled.kernels.simd import bits_above, dots, lowest_bit, subtract_multiples
from unrolled.kernels.widths import BITS


@kernel
def dot(a: Array, b: Array, size: int) -> float:
    """The inner product of the first `size` entries, in b's precision."""
    return dots((a,), b, size)[0]


@kernel
def subtract_multiple(target: Array, factor: float, source: Array, size: int) -> None:
    """target -= factor * source, on the first `size` entries."""
    subtract_multiples(target, (factor,), (source,), size)


@kernel
def _four(rows: Array, which: Array, i: int) -> tuple[Array, ...]:
    return rows[which[i]], rows[which[i + 1]], rows[which[i + 2]], rows[which[i + 3]]


@kernel
def subtract_combination(target: Array, rows: Array, which: Array, weights: Array, count: int) -> None:
    """target -= the sum of weights[i] * rows[which[i]] over i < count."""
    # Four rows a pass quarter the traffic on `target` and keep four memory streams in flight.
    for i in range(0, count - 3, 4):
        factors = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        subtract_multiples(target, factors, _four(rows, which, i), len(target))
    for i in range(count - count % 4, count):
        subtract_multiple(target, weights[i], rows[which[i]], len(target))


@subtract_combination.in_numpy
def _(target: Array, rows: Array, which: Array, weights: Array, count: int) -> None:
    target -= weights[:count] @ rows[which[:count], : len(target)]


@kernel
def correlate(rows: Array, which: Array, vector: Array, out: Array) -> None:
    """out[i] = rows[which[i]] . vector."""
    count = len(which)
    for i in range(0, count - 3, 4):
        out[i], out[i + 1], out[i + 2], out[i + 3] = dots(_four(rows, which, i), vector, len(vector))
    for i in range(count - count % 4, count):
        out[i] = dot(rows[which[i]], vector, len(vector))


@correlate.in_numpy
def _(rows: Array, which: Array, vector: Array, out: Array) -> None:
    out[: len(which)] = rows[which, : len(vector)] @ vector


@kernel
def list_nonzero(values: Array, out: Array) -> int:
    """Write the positions of the nonzeros to `out`, which needs one spare slot. Returns how many."""
    count = np.uint64(0)
    for j in range(len(values)):
        out[count] = j
        count += np.uint64(values[j] != 0)  # no branch to mispredict
    return int(np.int64(count))


@list_nonzero.in_numpy
def _(values: Array, out: Array) -> int:
    found = np.flatnonzero(values)
    out[: len(found)] = found
    return len(found)


@kernel
def list_above(values: Array, level: Any, out: Array) -> int:
    """Write the positions of the values above the level to `out`, with one spare slot. Returns how many."""
    count, whole = 0, len(values) // BITS * BITS
    for first in range(0, whole, BITS):
        word = bits_above(values, first, level)
        while True:
            for _ in range(4):  # with no branch on each bit, few are mispredicted
                out[np.uint64(count)] = first + lowest_bit(word)
                count, word = count + (word != 0), word & (word - 1)
            if not word:
                break
    for j in range(whole, len(values)):
        if values[j] > level:
            out[count] = j
            count += 1
    return count


@list_above.in_numpy
def _(values: Array, level: Any, out: Array) -> int:
    return list_nonzero(values > level, out)


@kernel
def largest(values: Array, size: int) -> float:
    """The largest of zero and the first `size` values. As integers they vectorise."""
    top = 0
    for j in range(size):
        top = max(top, int(np.float64(values[j]).view(np.int64)))
    return np.int64(top).view(np.float64)


@largest.in_numpy
def _(values: Array, size: int) -> float:
    return values[:size].max(initial=0.0)


@kernel
def position_of(values: Array, value: float, size: int) -> int:
    """The first of `size` places that holds this value."""
    position = np.int32(size)
    for j in range(size):
        position = min(position, np.int32(j if values[j] == value else size))
    return int(position)


@position_of.in_numpy
def _(values: Array, value: float, size: int) -> int:
    return int((values[:size] == value).argmax())


@kernel
def aligned(rows: int, columns: int, like: Array) -> Array:
    """An empty matrix of `like`'s dtype that starts on a cache line, so that no SIMD load straddles two."""
    space = np.empty(rows * columns + 32, like.dtype)
    start = -np.int64(space.ctypes.data) % 64 // like.itemsize
    return space[start : start + rows * columns].reshape(rows, columns)
