"""What kernels say to work on many numbers at once. Each is NumPy here, and compiled in `intrinsics`.

A loop over `every(n)` is a plain loop when it is compiled. As Python its body runs once, on all positions
together, so it must choose by `where` and add up by `summed`, and may use j only as an index:

    for j in every(len(r)):
        energy += summed(where(r[j] < 0, r[j] ** 2, 0.0))
"""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.widths import BITS, DOUBLES, ROWS_A_PASS, TILE_ROWS, WORDS


class Primitive:
    """A NumPy function that kernels may call. Compiled, it is its namesake in `intrinsics`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    @cached_property
    def _numba_type_(self) -> Any:
        from unrolled.kernels.intrinsics import type_of

        return type_of(self._function.__name__)


@Primitive
def every(count: int) -> Any:
    """range(count), for a loop whose rounds do not depend on each other."""
    return [slice(count)]


@Primitive
def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(condition, chosen, otherwise)


@Primitive
def summed(terms: Any) -> Any:
    return terms.sum()


@Primitive
def dots(rows: tuple[Array, ...], vector: Array, size: int) -> tuple[Any, ...]:
    """The inner product of each row with the vector, on the first `size` entries and in its precision."""
    return tuple(row[:size] @ vector[:size] for row in rows)


@Primitive
def subtract_multiples(target: Array, factors: tuple[Any, ...], rows: tuple[Array, ...], size: int) -> None:
    """target -= each factor times its row, on the first `size` entries."""
    for factor, row in zip(factors, rows, strict=True):
        target[:size] -= factor * row[:size]


@Primitive
def line_product(
    out: Array, line: int, indices: Array, data: Array, start: int, stop: int, rows: Array
) -> None:
    """One row of a sparse matrix times `rows`, which are LANES long."""
    out[line] = data[start:stop] @ rows[indices[start:stop]]


@Primitive
def small_product(out: Array, vector: Array, matrix: Array) -> None:
    """out = vector @ matrix, whose rows are a multiple of DOUBLES long. `vector` may be too long."""
    out[:] = vector[: len(matrix)] @ matrix


@Primitive
def project(out: Array, gram: Array, b: Array, support: Array, V: Array, z: Array) -> None:
    """Project every atom on the orthonormal basis V' @ atoms[support], in which y has the coordinates z.

    An atom's column of `out` gets its correlation with the residual of y, its projection's squared length,
    and then its coefficients. V is upper triangular, and b is atoms @ y. `out`, V and z may be too large.
    """
    size, n = len(support), len(gram)
    coordinates = V[:size, :size].T @ gram[support]
    out[0, :n], out[1, :n] = b - z[:size] @ coordinates, np.square(coordinates).sum(axis=0)
    out[2 : 2 + size, :n] = V[:size, :size] @ coordinates


@Primitive
def integer_tile(out: Array, rows: Array, first: int, panels: Array, panel: int) -> None:
    """out = ROWS_A_PASS int16 rows from `first`, times the WORDS columns of a panel, summed in int32."""
    columns = panels[panel].transpose(0, 2, 1).reshape(-1, WORDS)
    out[:] = rows[first : first + ROWS_A_PASS].astype(np.float64) @ columns  # exact, and by BLAS


@Primitive
def subtract_integer_rows(
    target: Array, unit: float, rows: Array, which: Array, weights: Array, first: int
) -> None:
    """target -= unit * weights[i] * rows[which[i]], summed exactly over ROWS_A_PASS values of i from `first`.

    Rows and weights are int16, and rows are a multiple of WORDS long.
    """
    part = slice(first, first + ROWS_A_PASS)
    target -= unit * (weights[part].astype(np.int32) @ rows[which[part]]).astype(np.float32)


@Primitive
def bits_above(values: Array, first: int, level: Any) -> int:
    """A word whose bits say which of BITS values from `first` are above the level."""
    return np.packbits(values[first : first + BITS] > level, bitorder="little").view("<i8")[0]


@Primitive
def prefetch(values: Array, place: int) -> None:
    """Start to bring this entry into the cache."""


@Primitive
def lowest_bit(word: int) -> int:
    """The place of the lowest bit that is set."""
    return (int(word) & -int(word)).bit_length() - 1


@Primitive
def subtract_rows_above(U: Array, row: int, start: int, stop: int) -> None:
    """The update of TILE_ROWS rows in a Cholesky factorisation, on a multiple of LANES columns."""
    rows, columns = slice(row, row + TILE_ROWS), slice(start, stop)
    U[rows, columns] -= U[:row, rows].T @ U[:row, columns]


@Primitive
def transpose_tile(out: Array, source: Array, row: int, column: int) -> None:
    """Copy the square of side DOUBLES at this place to its mirror image in `out`."""
    rows, columns = slice(row, row + DOUBLES), slice(column, column + DOUBLES)
    out[columns, rows] = source[rows, columns].T
