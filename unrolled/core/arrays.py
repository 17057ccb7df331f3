"""Array types, and the few operations that differ between dense, sparse and matrix-free A."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from scipy.special import chdtri

Array: TypeAlias = np.ndarray
Matrix: TypeAlias = Any  # an ndarray, a SciPy CSC array or a LinearOperator
Product: TypeAlias = Callable[[Array], Array]

# An operator's column norms are exact if that takes at most this many products, or they come from so many.
_EXACT_NORMS_UP_TO, _FEW_PROBES, _MANY_PROBES = 4096, 24, 192
_ENTRIES_A_PRODUCT = 2**17


def norms(values: Array, axis: int = -1) -> Array:
    """Euclidean norms in float64 that neither overflow nor underflow, whatever the units."""
    values = np.asarray(values, dtype=np.float64)
    values = values if axis == -1 else np.moveaxis(values, axis, -1)
    plain = np.sqrt(np.einsum("...i,...i->...", values, values))
    if ((plain > 1e-140) & (plain < 1e140)).all():
        return plain
    peak = np.abs(values).max(axis=-1, initial=0.0)
    with np.errstate(invalid="ignore"):
        return peak * np.linalg.norm(values / nonzero(peak)[..., None], axis=-1)


def nonzero(scales: Array) -> Array:
    """Scales that are safe to divide by: zeros become ones."""
    return np.where(scales == 0, 1.0, scales)


def without_rounded_zeros(values: Array, is_single: bool) -> Array:
    """A copy without the negative entries that are only the rounding of the largest, as an FFT leaves."""
    rounding = 16 * np.finfo(np.float32 if is_single else np.float64).eps * np.nanmax(values, initial=0)
    return np.where((values < 0) & (values >= -rounding), 0, values)


def support_sizes(X: Array) -> Array:
    """np.count_nonzero(X, axis=1), in a third of the time."""
    return np.bitwise_count(np.packbits(X != 0, axis=1)).sum(axis=1, dtype=np.intp)


def column_norms(A: Matrix) -> Array:
    """The norm of each column. Those of a large operator are estimates, unless it knows them."""
    if isinstance(A, np.ndarray):
        return norms(A, axis=0)
    if sparse.issparse(A):
        peak = nonzero(abs(A).max(axis=0).toarray().ravel())
        return peak * np.sqrt(scale_columns(A, 1 / peak).power(2).sum(axis=0))
    if isinstance(A, BatchedOperator) and (known := A.column_norms()) is not None:
        return known
    m, n = A.shape
    if min(m, n) > 4 * _FEW_PROBES:
        estimates = probed_norms(A, np.ones(m), _FEW_PROBES)
        mean = norms(estimates) / np.sqrt(n)
        ratios = (estimates / nonzero(mean)) ** 2
        # If they scatter no more than so few probes make them, the columns are alike.
        least, most = chdtri(_FEW_PROBES, [1 - 1e-3 / n, 1e-3 / n]) / _FEW_PROBES
        if ratios.var() <= 2.5 / _FEW_PROBES and least <= ratios.min() and ratios.max() <= most:
            return np.full(n, mean)
        if min(m, n) > _EXACT_NORMS_UP_TO:
            return probed_norms(A, np.ones(m), _MANY_PROBES)
    if n <= m:
        return np.concatenate([norms(dense_columns(A, part), axis=0) for part in _parts(A, np.arange(n))])
    return reduce(np.hypot, (norms(dense_columns(A.T, part)) for part in _parts(A, np.arange(m))))


def probed_norms(A: Matrix, w: Array, count: int) -> Array:
    """The columns' norms under these weights, from `count` products with random signs."""
    rng, total = np.random.default_rng(0), np.zeros(A.shape[1])
    for part in _parts(A, np.arange(count)):
        probes = rng.choice([-1.0, 1.0], (len(part), len(w))) * np.sqrt(w)
        total = np.hypot(total, norms(times(A.T, probes), axis=0))
    return total / np.sqrt(count)


def scale_columns(A: Matrix, factors: Array) -> Matrix:
    """A diag(factors), in A's own form."""
    if isinstance(A, np.ndarray):
        return A * factors
    if sparse.issparse(A):
        return sparse.csc_array(A @ sparse.diags_array(factors))
    return batched_operator(A.shape, lambda X: times(A, factors * X), lambda R: factors * times(A.T, R))


def columns(A: Matrix, support: Array) -> Matrix:
    """A[:, support], in A's own form."""
    if not isinstance(A, LinearOperator):
        return A[:, support]
    m, n = A.shape
    return batched_operator(
        (m, len(support)), lambda X: times(A, scatter(X, support, n)), lambda R: times(A.T, R)[:, support]
    )


def dense_columns(A: Matrix, support: Array) -> Array:
    """A[:, support] as an array."""
    if not isinstance(A, LinearOperator):
        return A[:, support].toarray() if sparse.issparse(A) else A[:, support]
    if A.shape[0] < len(support):  # by rows it takes fewer products
        with suppress(NotImplementedError):  # an operator may lack its adjoint
            return dense_columns(A.T, np.arange(A.shape[0]))[support].T
    out = np.empty((A.shape[0], len(support)))
    for part in _parts(A, np.arange(len(support))):
        out[:, part] = A @ scatter(np.eye(len(part)), support[part], A.shape[1]).T
    return out


def dense_if_full(A: sparse.csc_array) -> Matrix:
    """A view as an array, if a sparse matrix in canonical form has all its entries."""
    return A.data.reshape(A.shape[::-1]).T if A.nnz == A.shape[0] * A.shape[1] and A.has_sorted_indices else A


def _parts(A: Matrix, values: Array) -> list[Array]:
    """The values in groups, each small enough for one batched product."""
    size = max(_ENTRIES_A_PRODUCT // max(A.shape), 1)
    return [values[first : first + size] for first in range(0, len(values), size)]


def times(A: Matrix, X: Array) -> Array:
    """A applied to each row of X."""
    if isinstance(A, np.ndarray):
        return X @ A.T
    if not len(X):
        return np.zeros((0, A.shape[0]))
    return A.forward(np.asarray(X, np.float64)) if isinstance(A, BatchedOperator) else (A @ X.T).T


def scatter(values: Array, support: Array, n: int) -> Array:
    """Vectors of length n that hold `values` on `support` and zero elsewhere."""
    x = np.zeros((*values.shape[:-1], n))
    x[..., support] = values
    return x


def operator(shape: tuple[int, int], forward: Any, adjoint: Any) -> LinearOperator:
    """A float64 LinearOperator from two functions of flat vectors."""
    return LinearOperator(
        shape, matvec=lambda x: forward(x.ravel()), rmatvec=lambda r: adjoint(r.ravel()), dtype=np.float64
    )


class BatchedOperator(LinearOperator):
    """A float64 LinearOperator that needs no checks. Its products take vectors as the rows of an array."""

    known_norms: Array | None = None
    origin: Any = None  # the `layout.Origin` that it was flattened from

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(np.float64, shape)

    def forward(self, X: Array) -> Array:
        raise NotImplementedError

    def adjoint_of(self, R: Array) -> Array:
        raise NotImplementedError

    def column_norms(self) -> Array | None:
        """Those that it knows without any product."""
        return self.known_norms

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Its products may be closures, which no pickle holds, so it is flattened again."""
        return super().__reduce_ex__(protocol) if self.origin is None else (self.origin, ())

    def _matmat(self, X: Array) -> Array:
        return self.forward(np.asarray(X.T, np.float64)).T

    def _rmatmat(self, R: Array) -> Array:
        return self.adjoint_of(np.asarray(R.T, np.float64)).T

    def _rmatvec(self, r: Array) -> Array:
        return self._rmatmat(r.reshape(-1, 1))

    def _transpose(self) -> "BatchedOperator":
        return batched_operator(self.shape[::-1], self.adjoint_of, self.forward)


def batched_operator(shape: tuple[int, int], forward: Product, adjoint: Product) -> BatchedOperator:
    """The operator of these two functions."""
    matrix = BatchedOperator(shape)
    matrix.forward, matrix.adjoint_of = forward, adjoint  # type: ignore[method-assign,assignment]
    return matrix
