"""Ensembles of measurement matrices. To add one, write a function and name it in `MATRICES`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator
from scipy import sparse

from unrolled.core.arrays import Matrix, column_norms, nonzero, scale_columns

if TYPE_CHECKING:
    from unrolled.data.spec import DataSpec


def gaussian(rng: Generator, spec: DataSpec) -> np.ndarray:
    """Independent N(0, 1/m) entries."""
    return rng.standard_normal((spec.m, spec.n)) / np.sqrt(spec.m)


def folded_gaussian(rng: Generator, spec: DataSpec) -> np.ndarray:
    """Independent |N(0, 1/m)| entries."""
    return np.abs(gaussian(rng, spec))


def mixed_sign(rng: Generator, spec: DataSpec) -> np.ndarray:
    """Folded Gaussian entries, each negated with probability `negative_share` (O'Grady and Rickard)."""
    A = folded_gaussian(rng, spec)
    return np.where(rng.random(A.shape) < spec.negative_share, -A, A)


def bernoulli(rng: Generator, spec: DataSpec) -> np.ndarray:
    """Independent entries that are 1 with probability `density`, and otherwise 0."""
    return (rng.random((spec.m, spec.n)) < spec.density).astype(np.float64)


def left_regular(rng: Generator, spec: DataSpec) -> sparse.csc_array:
    """A uniformly random left-regular graph: `degree` entries of 1 / degree a column (Petersen et al.)."""
    m, n, degree = spec.m, spec.n, spec.degree
    index_type = sparse.get_index_dtype(maxval=max(m, n * degree))
    rows = np.empty((degree, n), dtype=index_type)
    # Floyd's sampling without replacement, for all columns at once: no rejection and no m x n array.
    for drawn, highest in enumerate(range(m - degree, m)):
        candidates = rng.integers(highest + 1, size=n, dtype=index_type)
        rows[drawn] = np.where((rows[:drawn] == candidates).any(axis=0), highest, candidates)
    starts = np.arange(0, n * degree + 1, degree, dtype=index_type)
    return sparse.csc_array((np.full(n * degree, 1 / degree), np.sort(rows.T).ravel(), starts), shape=(m, n))


def conditioned(rng: Generator, spec: DataSpec) -> np.ndarray:
    """Random singular vectors, and singular values in geometric progression with ratio `condition`.

    The columns have a mean squared norm of 1, like those of the Gaussian ensemble.
    """
    left, values, right = np.linalg.svd(gaussian(rng, spec), full_matrices=False)
    values = np.geomspace(1, 1 / spec.condition, len(values))
    return (left * values * np.sqrt(spec.n) / np.linalg.norm(values)) @ right


MATRICES: dict[str, Callable[[Generator, DataSpec], Matrix]] = {
    "gaussian": gaussian,
    "folded_gaussian": folded_gaussian,
    "mixed_sign": mixed_sign,
    "bernoulli": bernoulli,
    "left_regular": left_regular,
    "conditioned": conditioned,
}


def with_unit_columns(A: Matrix) -> Matrix:
    """Scale every column to Euclidean norm 1. A zero column stays zero."""
    return scale_columns(A, 1 / nonzero(column_norms(A)))
