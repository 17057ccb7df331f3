"""A fitted background as a few further atoms, which are smooth over the measurements."""

import math
from functools import reduce

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array, norms
from unrolled.core.layout import Layout
from unrolled.operators._forms import Operator

BACKGROUNDS = ("constant", "smooth")
# On a line, the knots of a smooth background are so many atoms' widths apart that neither imitates the other.
# Where atoms have no width, an axis has the usual number of pieces. That of an image has a limit.
_WIDTHS_A_PIECE, _USUAL_PIECES, _MOST_PIECES = 8, 4, 16


def background_atoms(kind: str, A: Operator, layout: Layout) -> sparse.csc_array:
    """Nonnegative columns whose sum is flat. Real and imaginary parts each have their own."""
    shape = layout.y_shape
    if kind == "constant":
        m = math.prod(shape)
        atoms = sparse.csc_array((np.ones(m), np.arange(m, dtype=np.int32), np.array([0, m], np.int32)))
    else:
        atoms = reduce(lambda a, b: sparse.kron(a, b, "csc"), map(_splines, shape, _pieces(A, layout)))
    atoms = sparse.csc_array(sparse.block_diag([atoms] * 2) if layout.is_complex else atoms)
    # In A's units, so that they do not set the scale of the problem.
    longest = norms(A.array, axis=0).max() if A.is_dense else A.column_norms.max()
    atoms.data *= (longest or 1.0) / np.sqrt(A.m / atoms.shape[1])
    return atoms


def _pieces(A: Operator, layout: Layout) -> list[int]:
    sizes = np.abs(A.sample).T.reshape(A.sample.shape[1], -1, *layout.y_shape).max(axis=1)
    axes, pieces = range(1, sizes.ndim), []
    for axis, size in zip(axes, layout.y_shape, strict=True):
        profiles = sizes.max(axis=tuple(other for other in axes if other != axis))
        width = max(np.median(np.sum(profiles > 0.05 * profiles.max(axis=1, keepdims=True), axis=1)), 4)
        count = (
            int(size / (_WIDTHS_A_PIECE / len(axes) * width))
            if A.is_local
            else min(_USUAL_PIECES, size // 32)
        )
        pieces.append(max(count if len(axes) == 1 else min(count, _MOST_PIECES), 1))
    return pieces


def _splines(size: int, pieces: int) -> sparse.csc_array:
    """Quadratic B-splines on even knots."""
    if size <= 3:
        return sparse.eye_array(size, format="csc")
    piece, t = np.divmod((np.arange(size) + 0.5) * pieces / size, 1)
    values: Array = np.column_stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2])
    columns = piece.astype(np.int32)[:, None] + np.arange(3, dtype=np.int32)
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), 3 * np.arange(size + 1)), (size, pieces + 2)
    ).tocsc()
