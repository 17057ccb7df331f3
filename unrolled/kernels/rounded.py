"""A and its Gram matrix in 16-bit integers. A search needs no more digits, and reads them twice as fast."""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.compiler import kernel
from unrolled.kernels.simd import every, integer_tile, subtract_integer_rows
from unrolled.kernels.vectors import aligned, largest
from unrolled.kernels.widths import ROWS_A_PASS, WORDS
from unrolled.parallel.threads import for_blocks

ONE = 32000
# Small enough that a pass of rows cannot overflow 32 bits.
_LARGEST_WEIGHT = 2**31 // (ROWS_A_PASS * ONE) - 8
_ATOMS_A_BLOCK = 256


class Rounded:
    """Both matrices times ONE, and padded with zeros to whole vectors.

    `panels[p, i]` holds rows 2 i and 2 i + 1 of the p-th group of WORDS atoms.
    """

    def __init__(self, atoms: Array, gram: Array, threads: int) -> None:
        n, m = atoms.shape
        groups, pairs, like = -(-n // WORDS), -(-m // 2), np.empty(0, np.int16)
        self.gram = aligned.in_python(n, groups * WORDS, like)
        self.panels = aligned.in_python(groups, pairs * WORDS * 2, like).reshape(groups, pairs, WORDS, 2)

        def fill(block: slice) -> None:
            _round(gram[block], self.gram[block])
            panels = self.panels.view(np.int32)[block.start // WORDS : -(-block.stop // WORDS), :, :, 0]
            words = _rounded(atoms[block], WORDS).view(np.int32)
            panels[:] = words.reshape(len(panels), WORDS, pairs).transpose(0, 2, 1)

        for_blocks(fill, n, _ATOMS_A_BLOCK, threads)

    def correlations(self, Y: Array) -> Array:
        """Y A in float32, to about 1 / ONE. Signals and atoms have norm one, so no sum overflows."""
        Q = np.empty((len(Y), len(self.gram)), np.float32)
        _multiply(_rounded(Y, ROWS_A_PASS), self.panels, Q)
        return Q


def _rounded(rows: Array, group: int) -> Array:
    """With zeros that fill up the last group of rows, and the last pair of columns."""
    out = np.zeros((-(-len(rows) // group) * group, -(-rows.shape[1] // 2) * 2), np.int16)
    _round(rows, out)
    return out


@kernel
def _round(rows: Array, out: Array) -> None:
    for i in range(len(rows)):
        source, target = rows[i], out[i]
        for j in every(len(source)):
            target[j] = np.int32(np.rint(source[j] * rows.dtype.type(ONE)))
        for j in range(len(source), len(target)):
            target[j] = 0


@kernel
def _multiply(rows: Array, panels: Array, Q: Array) -> None:
    tile, unit = np.empty((ROWS_A_PASS, WORDS), np.int32), np.float32(ONE**-2.0)
    for panel in range(len(panels)):
        left, width = np.uint64(panel * WORDS), np.uint64(min(WORDS, Q.shape[1] - panel * WORDS))
        for first in range(0, len(rows), ROWS_A_PASS):
            integer_tile(tile, rows, first, panels, panel)
            for i in range(min(ROWS_A_PASS, len(Q) - first)):
                for j in range(width):
                    Q[first + i, left + j] = unit * np.float32(tile[i, j])


@kernel
def subtract_gram_rows(
    g: Array, gram: Array, active: Array, values: Array, size: int, weights: Array, backwards: bool
) -> None:
    """g -= A'A x, for the x that has these positive values at its active places, rounded to integers.

    Going `backwards` every other time starts with the rows that are still in the cache.
    """
    unit = np.float32(max(largest(values, size), 1e-30) / _LARGEST_WEIGHT)
    for i in every(size):
        weights[i] = np.int32(np.rint(values[i] / unit))
    for i in range(size, size + ROWS_A_PASS - 1):
        active[i], weights[i] = active[0] if size else 0, 0
    passes = -(-size // ROWS_A_PASS)
    for i in range(passes):
        first = ROWS_A_PASS * (passes - 1 - i if backwards else i)
        subtract_integer_rows(g, np.float32(unit / ONE), gram, active, weights, first)
