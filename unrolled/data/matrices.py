"""Ensembles of measurement matrices. To add one, write a function and name it in `MATRICES`.

Here and for signals and noise, keyword-only arguments are filled from the fields of `DataSpec`.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import sparse

from unrolled.core.arrays import Matrix, column_norms, nonzero, scale_columns
from unrolled.core.layout import Shape, flattened
from unrolled.operators import Convolution, Fourier

_KERNEL_REACH = 4  # in standard deviations


def gaussian(rng: Generator, *, m: int, n: int) -> np.ndarray:
    """Independent N(0, 1/m) entries."""
    return rng.standard_normal((m, n)) / np.sqrt(m)


def folded_gaussian(rng: Generator, *, m: int, n: int) -> np.ndarray:
    """Independent |N(0, 1/m)| entries."""
    return np.abs(gaussian(rng, m=m, n=n))


def mixed_sign(rng: Generator, *, m: int, n: int, negative_share: float) -> np.ndarray:
    """Folded Gaussian entries, each negated with probability `negative_share` (O'Grady and Rickard)."""
    A = folded_gaussian(rng, m=m, n=n)
    return np.where(rng.random(A.shape) < negative_share, -A, A)


def bernoulli(rng: Generator, *, m: int, n: int, density: float) -> np.ndarray:
    """Independent entries that are 1 with probability `density`, and otherwise 0."""
    return (rng.random((m, n)) < density).astype(np.float64)


def left_regular(rng: Generator, *, m: int, n: int, degree: int) -> sparse.csc_array:
    """A uniformly random left-regular graph: `degree` entries of 1 / degree a column (Petersen et al.)."""
    index_type = sparse.get_index_dtype(maxval=max(m, n * degree))
    rows = np.empty((degree, n), dtype=index_type)
    # Floyd's sampling without replacement, for all columns at once: no rejection and no m x n array.
    for drawn, highest in enumerate(range(m - degree, m)):
        candidates = rng.integers(highest + 1, size=n, dtype=index_type)
        rows[drawn] = np.where((rows[:drawn] == candidates).any(axis=0), highest, candidates)
    starts = np.arange(0, n * degree + 1, degree, dtype=index_type)
    return sparse.csc_array((np.full(n * degree, 1 / degree), np.sort(rows.T).ravel(), starts), shape=(m, n))


def conditioned(rng: Generator, *, m: int, n: int, condition: float) -> np.ndarray:
    """Random singular vectors, and singular values in geometric progression with ratio `condition`.

    The columns have a mean squared norm of 1, like those of the Gaussian ensemble.
    """
    left, values, right = np.linalg.svd(gaussian(rng, m=m, n=n), full_matrices=False)
    values = np.geomspace(1, 1 / condition, len(values))
    return (left * values * np.sqrt(n) / np.linalg.norm(values)) @ right


def convolution(rng: Generator, *, m: int, n: int, shape: Shape | None, blur: float) -> Matrix:
    """A Gaussian blur with a kernel of norm 1, summed over blocks if m is below n. It is not random."""
    grid = shape or (n,)
    reaches = [min(math.ceil(_KERNEL_REACH * blur), (side - 1) // 2) for side in grid]
    profiles = [np.exp(-0.5 * (np.arange(-reach, reach + 1) / blur) ** 2) for reach in reaches]
    kernel, block = functools.reduce(np.multiply.outer, profiles), block_side(m, grid)
    instrument = Convolution(kernel / np.linalg.norm(kernel), upsample=block)
    return flattened(instrument, tuple(side // block for side in grid))[0]


def block_side(m: int, grid: Shape) -> int:
    """The side of the blocks that cut a grid into m, or 0 if there is none."""
    side = max(round((math.prod(grid) / m) ** (1 / len(grid))), 1)
    fits = m * side ** len(grid) == math.prod(grid) and not any(each % side for each in grid)
    return side if fits else 0


def fourier(rng: Generator, *, m: int, n: int, shape: Shape | None) -> Matrix:
    """The real and imaginary parts of m / 2 random Fourier coefficients."""
    mask = np.zeros(shape or (n,), bool)
    mask.flat[rng.choice(complex_frequencies(mask.shape), m // 2, replace=False)] = True
    return flattened(Fourier(mask), None)[0]


def complex_frequencies(grid: Shape) -> np.ndarray:
    """One of each frequency and its mirror image, whose coefficient for a real x would say nothing new."""
    mirrors = np.ravel_multi_index(tuple(-np.indices(grid)), grid, mode="wrap").ravel()
    return np.flatnonzero(np.arange(len(mirrors)) < mirrors)


#: These are never stored as a matrix.
OPERATORS: dict[str, Callable[..., Matrix]] = {"convolution": convolution, "fourier": fourier}
MATRICES: dict[str, Callable[..., Matrix]] = {
    "gaussian": gaussian,
    "folded_gaussian": folded_gaussian,
    "mixed_sign": mixed_sign,
    "bernoulli": bernoulli,
    "left_regular": left_regular,
    "conditioned": conditioned,
    **OPERATORS,
}


def with_unit_columns(A: Matrix) -> Matrix:
    """Scale every column to Euclidean norm 1. A zero column stays zero."""
    return scale_columns(A, 1 / nonzero(column_norms(A)))
