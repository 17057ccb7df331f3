"""Vector operations, written as the plain loops that LLVM turns into SIMD."""

from unrolled.core.arrays import Array
from unrolled.kernels.compiler import kernel


@kernel
def dot(a: Array, b: Array, size: int) -> float:
    """The inner product of the first `size` entries, in b's precision."""
    total = b.dtype.type(0)
    for i in range(size):
        total += a[i] * b[i]
    return total


@kernel
def subtract_multiple(target: Array, factor: float, source: Array, size: int) -> None:
    """target -= factor * source, on the first `size` entries."""
    for i in range(size):
        target[i] -= factor * source[i]


@kernel
def subtract_combination(target: Array, rows: Array, which: Array, weights: Array, count: int) -> None:
    """target -= the sum of weights[i] * rows[which[i]] over i < count."""
    # Four rows a pass quarter the traffic on `target` and keep four memory streams in flight.
    for i in range(0, count - 3, 4):
        a, b, c, d = rows[which[i]], rows[which[i + 1]], rows[which[i + 2]], rows[which[i + 3]]
        wa, wb, wc, wd = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(len(target)):
            target[j] -= wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j]
    for i in range(count - count % 4, count):
        subtract_multiple(target, weights[i], rows[which[i]], len(target))


@kernel
def correlate(rows: Array, which: Array, vector: Array, out: Array) -> None:
    """out[i] = rows[which[i]] . vector."""
    count = len(which)
    for i in range(0, count - 3, 4):
        a, b, c, d = rows[which[i]], rows[which[i + 1]], rows[which[i + 2]], rows[which[i + 3]]
        sa = sb = sc = sd = 0.0
        for j in range(len(vector)):
            sa += a[j] * vector[j]
            sb += b[j] * vector[j]
            sc += c[j] * vector[j]
            sd += d[j] * vector[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = sa, sb, sc, sd
    for i in range(count - count % 4, count):
        out[i] = dot(rows[which[i]], vector, len(vector))
