"""A Cholesky factor L L' = H[free, free] that follows its set of free atoms. Atoms have unit norm."""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.compiler import kernel
from unrolled.kernels.simd import dots, subtract_multiples, subtract_rows_above, transpose_tile
from unrolled.kernels.vectors import aligned, dot, subtract_multiple
from unrolled.kernels.widths import DOUBLES, LANES, TILE_ROWS


@kernel
def _smallest_pivot(L: Array) -> float:
    """Below this squared distance from the others' span, rounding hides an atom."""
    return 1000 * np.finfo(L.dtype).eps


@kernel
def square(size: int, like: Array) -> Array:
    """Room for a factor or a Gram matrix of this size, in whole tiles."""
    padded = -(-size // LANES) * LANES
    return aligned(padded, padded | LANES, like)  # an odd number of cache lines a row spreads a column out


@kernel
def mirror(out: Array, upper: Array, size: int) -> None:
    """Make the lower triangle of one `square` the transpose of another's upper one, a tile at a time."""
    for column in range(0, size, DOUBLES):
        for row in range(0, column + 1, DOUBLES):
            transpose_tile(out, upper, row, column)


@kernel
def factor(H: Array, free: Array, size: int, L: Array) -> int:
    """Factor from scratch into a `square`. Returns how many leading atoms are independent enough to be in it.

    It works on U = L', a few rows at a time. At these sizes that is several times faster than LAPACK.
    """
    U = square(size, L)
    for first in range(0, size, TILE_ROWS):
        left = first // LANES * LANES
        for i in range(first, first + TILE_ROWS):
            target, atoms = U[i, left : len(U)], free[left : size if i < size else 0]
            source = H[free[min(i, size - 1)]]
            for j in range(len(atoms)):
                target[j] = source[np.uint64(atoms[j])]
            for j in range(len(atoms), len(target)):
                target[j] = 0
        subtract_rows_above(U, first, left, len(U))
        for i in range(first, min(first + TILE_ROWS, size)):
            target = U[i, left : len(U)]
            for above in range(first, i):
                subtract_multiple(target, U[above, i], U[above, left:], len(target))
            if not U[i, i] > _smallest_pivot(L):
                mirror(L, U, i)
                return i
            scale = L.dtype.type(1) / np.sqrt(U[i, i])
            for j in range(i - left):
                target[j] = 0
            for j in range(len(target)):
                target[j] *= scale
    mirror(L, U, size)
    return size


@kernel
def append(H: Array, free: Array, size: int, L: Array, atom: int) -> bool:
    """Put `atom` at position `size`, unless it lies in the span of the others."""
    row = L[size]
    for i in range(size):
        row[i] = H[atom, free[i]]
    _forward(L, size, row)
    pivot = H[atom, atom] - dot(row, row, size)
    if not pivot > _smallest_pivot(L):
        return False
    row[size], free[size] = np.sqrt(pivot), atom
    return True


@kernel
def remove(free: Array, size: int, L: Array, position: int, rotations: Array) -> None:
    """Take out the atom at `position`, and restore the triangle by Givens rotations."""
    for i in range(position, size - 1):
        source, target = L[i + 1], L[i]
        for j in range(position):
            target[j] = source[j]
        carried = source[position]
        for j in range(position, i):
            cosine, sine, value = rotations[j, 0], rotations[j, 1], source[j + 1]
            target[j] = cosine * carried + sine * value
            carried = cosine * value - sine * carried
        target[i] = np.sqrt(carried * carried + source[i + 1] * source[i + 1])
        rotations[i, 0], rotations[i, 1] = carried / target[i], source[i + 1] / target[i]
        free[i] = free[i + 1]


@kernel
def solve(L: Array, size: int, gradient: Array, free: Array, out: Array) -> None:
    """out = (L L')^-1 gradient[free]."""
    for i in range(size):
        out[i] = gradient[free[i]]
    _forward(L, size, out)
    _backward(L, size, out)


@kernel
def _forward(L: Array, size: int, x: Array) -> None:
    """x = L^-1 x. Each entry waits for those before it, and four at a time wait less."""
    for block in range(size // 4):
        i = 4 * block
        a, b, c, d = rows = L[i], L[i + 1], L[i + 2], L[i + 3]
        known = dots(rows, x, i)
        x[i] = p = (x[i] - known[0]) / a[i]
        x[i + 1] = q = (x[i + 1] - known[1] - b[i] * p) / b[i + 1]
        x[i + 2] = r = (x[i + 2] - known[2] - c[i] * p - c[i + 1] * q) / c[i + 2]
        x[i + 3] = (x[i + 3] - known[3] - d[i] * p - d[i + 1] * q - d[i + 2] * r) / d[i + 3]
    for i in range(size - size % 4, size):
        x[i] = (x[i] - dot(L[i], x, i)) / L[i, i]


@kernel
def _backward(L: Array, size: int, x: Array) -> None:
    """x = L'^-1 x, likewise."""
    for block in range(size // 4):
        i = max(size - 4 - 4 * block, 0)  # an index that cannot be negative needs no test
        a, b, c, d = rows = L[i], L[i + 1], L[i + 2], L[i + 3]
        x[i + 3] = s = x[i + 3] / d[i + 3]
        x[i + 2] = r = (x[i + 2] - d[i + 2] * s) / c[i + 2]
        x[i + 1] = q = (x[i + 1] - d[i + 1] * s - c[i + 1] * r) / b[i + 1]
        x[i] = p = (x[i] - d[i] * s - c[i] * r - b[i] * q) / a[i]
        subtract_multiples(x, (p, q, r, s), rows, i)
    for i in range(size % 4 - 1, -1, -1):
        x[i] /= L[i, i]
        subtract_multiple(x, x[i], L[i], i)
