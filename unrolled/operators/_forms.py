"""A in its dense, sparse and matrix-free forms. A batch has one vector a row."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from unrolled.classic.steps import newton_direction
from unrolled.core import arrays
from unrolled.core.arrays import (
    Array,
    BatchedOperator,
    Matrix,
    Product,
    batched_operator,
    nonzero,
    norms,
    scatter,
    times,
)
from unrolled.core.caching import Caching, once
from unrolled.core.coherence import is_coherent, looks_independent, sampled_cosines
from unrolled.core.limits import check_memory
from unrolled.core.spectrum import Spectrum, gram_svd, newton_product
from unrolled.kernels.compiler import is_compiled
from unrolled.kernels.dictionary import Dictionary
from unrolled.kernels.footprints import slide
from unrolled.kernels.products import residuals
from unrolled.operators import _neighbours
from unrolled.operators._filter import Filter
from unrolled.operators._footprints import Footprints
from unrolled.operators._neighbours import Neighbours

# Up to this many entries, a sparse matrix or an operator is solved fastest as an array.
_SMALL = 2**21
# So it is with up to this many atoms, even if they overlap only their neighbours.
FEW_ATOMS = 512
_PROBES, _SHORT_KERNEL = 8, 320


def as_operator(matrix: Matrix, threads: int = 1) -> "Operator":
    """The form that suits a checked matrix. Its factorisations may use so many threads."""
    if isinstance(matrix, Filter):
        A = Convolved(matrix, threads)
        return A.as_dense if A.n <= FEW_ATOMS and A.m * A.n <= _SMALL else A
    if isinstance(matrix, np.ndarray) or matrix.shape[0] * matrix.shape[1] <= _SMALL:
        return Dense(matrix, threads)
    return Sparse(matrix, threads) if sparse.issparse(matrix) else Operator(matrix, threads)


class Operator(Caching):
    """A matrix that is known by its products. The other forms can do more, or the same faster.

    `matrix` is what SciPy and `unrolled.classic` take: an array, a CSC array or a LinearOperator.
    """

    is_dense = False

    def __init__(self, matrix: Matrix, threads: int) -> None:
        self.matrix, self.threads = matrix, threads
        self.m, self.n = self.shape = matrix.shape

    def forward(self, X: Array) -> Array:
        return times(self.matrix, X)

    def adjoint(self, R: Array) -> Array:
        if isinstance(self.matrix, BatchedOperator) and len(R):
            return self.matrix.adjoint_of(R)
        return times(self.matrix.T, R)

    def residuals(self, X: Array, Y: Array) -> Array:
        return Y - self.forward(X)

    def newton(self, R: Array, eps: float) -> Array:
        """(A'A + eps I)^-1 A' applied to each row."""
        direction = self.derived("newton", lambda: newton_direction(self.matrix)[0])
        return np.array([direction(r, eps) for r in R])

    def products_on(self, atoms: Array) -> tuple[Product, Product]:
        """The products of these columns and of their transpose with one vector."""
        return (
            lambda v: self.forward(scatter(v, atoms, self.n)[None])[0],
            lambda r: self.adjoint(r[None])[0, atoms],
        )

    def columns(self, atoms: Array) -> Array:
        return arrays.dense_columns(self.matrix, atoms)

    def sparse_columns(self, atoms: Array) -> sparse.csc_array:
        if self.footprints is not None and self.footprints.is_exact:
            return self.footprints.columns(atoms)
        return _neighbours.read_columns(self.matrix, atoms)

    @once
    def as_dense(self) -> "Operator":
        return Dense(self.array, self.threads)

    @once
    def array(self) -> Array:
        check_memory(8 * self.m * self.n, f"A as a {self.m} x {self.n} array", "Pass fewer atoms")
        if isinstance(self.matrix, LinearOperator):
            return self.columns(np.arange(self.n))
        return self.matrix.toarray() if sparse.issparse(self.matrix) else self.matrix

    @once
    def column_norms(self) -> Array:
        return arrays.column_norms(self.matrix)

    def weighted_norms(self, W: Array) -> Array:
        """The columns' norms under each row of weights. Without entries they are estimates."""
        return np.array([self._probed_norms(w) for w in W]).reshape(len(W), self.n)

    def _probed_norms(self, w: Array) -> Array:
        even = np.sqrt(w.mean()) * self.column_norms
        if w.min() == w.max():
            return even
        probed = arrays.probed_norms(self.matrix, w, 2 * _PROBES)
        is_even = np.var(probed / nonzero(even)) <= 0.4 / _PROBES  # no more scatter than the probes' own
        return even if is_even else probed

    @once
    def is_nonnegative(self) -> bool:
        """Whether it has no negative entry. Without entries, a sample of its columns has to tell."""
        seen = np.column_stack([self.sample, self.forward(np.ones((1, self.n)))[0]])
        return bool((seen.min(axis=0) >= -1e-6 * seen.max(axis=0)).all())

    @once
    def is_seen(self) -> Array:
        """Which rows of a nonnegative A are not zero, nor so near it that their products would underflow."""
        sums = self.forward(np.ones((1, self.n)))[0]
        return sums > 1e-280 * sums.max()

    @once
    def sample(self) -> Array:
        """A few of its columns."""
        return self.columns(_neighbours.sample_of(self.n))

    @once
    def _cosines(self) -> Array:
        """Those of the sample with all other atoms."""
        atoms = _neighbours.sample_of(self.n)
        cosines = np.abs(self.adjoint(self.sample.T / nonzero(norms(self.sample, axis=0))[:, None]))
        cosines[np.arange(len(atoms)), atoms] = 0
        return cosines / nonzero(self.column_norms)

    @once
    def is_coherent(self) -> bool:
        return is_coherent(self._cosines)

    @once
    def looks_independent(self) -> bool:
        return looks_independent(self._cosines, self.m)

    @once
    def neighbours(self) -> Neighbours:
        return Neighbours.of(_neighbours.sample_of(self.n), self._cosines)

    @once
    def footprints(self) -> Footprints | None:
        """Where its atoms lie, if they overlap only their neighbours."""
        entries = _neighbours.read_entries(self.matrix) if self._looks_local else None
        return None if entries is None else replace(Footprints.of(entries), is_exact=False)

    @once
    def _looks_local(self) -> bool:
        return _neighbours.are_compact(self.sample) and self.neighbours.is_local

    @property
    def is_local(self) -> bool:
        return self.footprints is not None

    @once
    def unit(self) -> "Operator":
        """A with its columns scaled to norm one."""
        lengths = self.column_norms if self.column_norms.all() else nonzero(self.column_norms)
        if sparse.issparse(self.matrix):
            return Sparse(arrays.scale_columns(self.matrix, 1 / lengths), self.threads)
        own = self.matrix
        matrix = batched_operator(
            self.shape, lambda X: times(own, X / lengths), lambda R: times(own.T, R) / lengths
        )
        matrix.known_norms = (
            np.broadcast_to(1.0, self.n) if self.column_norms.all() else np.sign(self.column_norms)
        )
        return _Derived(self, matrix)

    def on_atoms(self, atoms: Array) -> "Operator":
        return as_operator(arrays.columns(self.matrix, atoms), self.threads)

    def on_rows(self, rows: Array, factors: Array) -> "Operator":
        """These rows, each times its factor."""
        if not sparse.issparse(self.matrix):
            return OnRows(self, rows, factors)
        selection = sparse.csr_array((factors, rows, np.arange(len(rows) + 1)), (len(rows), self.m))
        return type(self)(sparse.csc_array(selection @ self.matrix), self.threads)

    def with_columns(self, columns: sparse.csc_array) -> "Operator":
        """A with further atoms, which are nonnegative."""
        if sparse.issparse(self.matrix):
            return type(self)(sparse.hstack([self.matrix, columns], "csc"), self.threads)
        if self.is_dense:
            return Dense(np.hstack([self.array, columns.toarray()]), self.threads)
        # The norms are as long as x. So the copy, which has derived nothing, borrows ours until the wider
        # operator has its own, and then keeps only a view of those.
        wider = WithColumns(copy(self), columns)
        wider.source.column_norms = self.column_norms
        wider.source.column_norms = wider.column_norms[: self.n]
        return wider

    def with_rows(self, rows: sparse.csr_array) -> "Operator":
        """A with further rows below it."""
        if sparse.issparse(self.matrix):
            return as_operator(sparse.csc_array(sparse.vstack([self.matrix, rows])), self.threads)
        stacked = batched_operator(
            (self.m + rows.shape[0], self.n),
            lambda X: np.hstack([self.forward(X), times(rows, X)]),
            lambda R: self.adjoint(R[:, : self.m]) + R[:, self.m :] @ rows,
        )
        return as_operator(stacked, self.threads)


class Convolved(Operator):
    """A convolution. It knows its norms and its footprints without any product."""

    matrix: Filter

    def forward(self, X: Array) -> Array:
        """Few nonzeros are stamped, which is faster than an FFT and leaves exact zeros between them."""
        prints, is_used = self.matrix.footprints, X != 0
        affordable = 32 * self.n if is_compiled() else 2**17
        if np.count_nonzero(is_used) * prints.offsets[prints.first_run[1]] > affordable * len(X) or not len(
            X
        ):
            return times(self.matrix, X)
        Y = [
            prints.combination(atoms, x[atoms])
            for x, atoms in zip(X, map(np.flatnonzero, is_used), strict=True)
        ]
        return Y[0][None] if len(Y) == 1 else np.array(Y)

    def adjoint(self, R: Array) -> Array:
        """A short kernel on a line is faster without an FFT."""
        own = self.matrix
        if not (is_compiled() and own.kernel.ndim == own.upsample == 1 and len(own.kernel) <= _SHORT_KERNEL):
            return super().adjoint(R)
        X = np.zeros((len(R), self.n))
        for r, x in zip(np.require(R, np.float64, ["C", "W"]), X, strict=True):
            slide(own.kernel, r, own.first[0], x)
        return X

    def columns(self, atoms: Array) -> Array:
        return self.sparse_columns(atoms).toarray()

    def weighted_norms(self, W: Array) -> Array:
        return self.matrix.weighted_norms(W)

    @once
    def is_nonnegative(self) -> bool:
        return bool(self.matrix.kernel.min() >= 0)

    @once
    def sample(self) -> Array:
        return self.columns(np.array([self.matrix.middle]))

    @once
    def neighbours(self) -> Neighbours:
        return Neighbours(*self.matrix.likeness(_neighbours.APART), is_local=True)

    @once
    def footprints(self) -> Footprints | None:
        return self.matrix.footprints


class _Derived(Operator):
    """An operator made from another, whose atoms it leaves as alike as they were."""

    def __init__(self, source: Operator, matrix: Matrix) -> None:
        super().__init__(matrix, source.threads)
        self.source = source

    @once
    def is_nonnegative(self) -> bool:
        return self.source.is_nonnegative

    @once
    def neighbours(self) -> Neighbours:
        return self.source.neighbours


class OnRows(_Derived):
    """Some rows of an operator, each times a positive factor."""

    def __init__(self, source: Operator, rows: Array, factors: Array) -> None:
        own_rows = self.rows = slice(None) if len(rows) == source.m else rows
        own_factors = self.factors = float(factors[0]) if factors.min() == factors.max() else factors

        def spread(R: Array) -> Array:
            return R if isinstance(own_rows, slice) else scatter(R, own_rows, source.m)

        matrix = batched_operator(
            (len(rows), source.n),
            lambda X: source.forward(X)[:, own_rows] * own_factors,
            lambda R: source.adjoint(spread(R * own_factors)),
        )
        super().__init__(source, matrix)
        self._spread = spread

    @once
    def column_norms(self) -> Array:
        if isinstance(self.rows, slice) and isinstance(self.factors, float):
            return self.source.column_norms * self.factors
        return self.weighted_norms(np.ones((1, self.m)))[0]

    def weighted_norms(self, W: Array) -> Array:
        largest = np.max(self.factors)  # taken out, so that no square overflows
        return largest * self.source.weighted_norms(self._spread(W * (self.factors / largest) ** 2))

    @once
    def footprints(self) -> Footprints | None:
        prints = self.source.footprints
        return None if prints is None else prints.on_rows(self.rows, self.factors)


class WithColumns(_Derived):
    """An operator with some sparse columns after its own."""

    def __init__(self, source: Operator, columns: sparse.csc_array) -> None:
        more = arrays.dense_if_full(columns)
        n, rows = source.n, more.T
        matrix = batched_operator(
            (source.m, n + columns.shape[1]),
            lambda X: source.forward(X[:, :n]) + times(more, X[:, n:]),
            lambda R: np.hstack([source.adjoint(R), times(rows, R)]),
        )
        super().__init__(source, matrix)
        self.more = columns

    def sparse_columns(self, atoms: Array) -> sparse.csc_array:
        is_background = len(atoms) == self.more.shape[1] and atoms.min() == self.source.n
        return self.more if is_background else super().sparse_columns(atoms)

    @once
    def column_norms(self) -> Array:
        return np.append(self.source.column_norms, self._more_norms(np.ones((1, self.m))))

    def weighted_norms(self, W: Array) -> Array:
        return np.hstack([self.source.weighted_norms(W), self._more_norms(W)])

    def _more_norms(self, W: Array) -> Array:
        more, peak = self.more, self.more.data.max()
        squares = sparse.csr_array(((more.data / peak) ** 2, more.indices, more.indptr), more.shape[::-1])
        return peak * np.sqrt(times(squares, W))

    @once
    def footprints(self) -> Footprints | None:
        prints = self.source.footprints
        return None if prints is None else prints.with_columns(self.more)


class Sparse(Operator):
    def products_on(self, atoms: Array) -> tuple[Product, Product]:
        B = self.matrix[:, atoms]
        return B.dot, B.T.dot

    def sparse_columns(self, atoms: Array) -> sparse.csc_array:
        return self.matrix[:, atoms]

    @once
    def footprints(self) -> Footprints | None:
        return Footprints.of(self.matrix) if self._looks_local else None

    def weighted_norms(self, W: Array) -> Array:
        squares = self.derived("squares", lambda: self.unit.matrix.T**2)
        return np.sqrt(times(squares, W)) * self.column_norms

    @once
    def is_nonnegative(self) -> bool:
        return bool(self.matrix.min() >= 0)


class Dense(Operator):
    """All its entries are at hand, in `array`. A small sparse `matrix` stays, for methods that gain by it."""

    is_dense = True

    def __init__(self, matrix: Matrix, threads: int) -> None:
        super().__init__(matrix, threads)
        if isinstance(matrix, LinearOperator):
            self.matrix = arrays.dense_columns(matrix, np.arange(self.n))

    def forward(self, X: Array) -> Array:
        return X @ self.array.T

    def adjoint(self, R: Array) -> Array:
        return R @ self.array

    def columns(self, atoms: Array) -> Array:
        return self.array[:, atoms]

    @property
    def is_local(self) -> bool:
        return self._looks_local

    @once
    def as_sparse(self) -> Operator:
        """Without the entries that are only the rounding of their column."""
        entries = self.matrix if sparse.issparse(self.matrix) else _neighbours.significant(self.array)
        return Sparse(entries, self.threads)

    @once
    def column_norms(self) -> Array:
        return self.unit.dictionary.scales

    def weighted_norms(self, W: Array) -> Array:
        return np.sqrt(W @ self.derived("squares", lambda: self.unit.array**2)) * self.column_norms

    @once
    def is_nonnegative(self) -> bool:
        return bool(self.array.min() >= 0)

    @once
    def unit(self) -> "UnitDense":
        needed = 20 * self.m * self.n + 24 * min(self.shape) ** 2
        check_memory(needed, f"A dense {self.m} x {self.n} matrix", "Pass A as sparse or as a LinearOperator")
        return UnitDense(Dictionary(self.array, self.threads), self.matrix)

    def on_rows(self, rows: Array, factors: Array) -> Operator:
        if sparse.issparse(self.matrix):
            return super().on_rows(rows, factors)
        return Dense(self.array[rows] * factors[:, None], self.threads)

    def with_rows(self, rows: sparse.csr_array) -> Operator:
        if sparse.issparse(self.matrix):
            return super().with_rows(rows)
        needed = 8 * (self.m + rows.shape[0]) * self.n
        check_memory(needed, "A with a row for each atom's penalty", "Pass A as a LinearOperator")
        return Dense(np.vstack([self.array, rows.toarray()]), self.threads)


class SVD(NamedTuple):
    """A thin SVD without the null directions. U and V' are float32, which is enough for a search."""

    U: Array
    s: Array
    Vt: Array


class UnitDense(Dense):
    """Dense columns of norm one or zero, with the `dictionary` that the kernels work on."""

    def __init__(self, dictionary: Dictionary, original: Matrix) -> None:
        super().__init__(dictionary.atoms.T, dictionary.threads)
        self.dictionary, self.array = dictionary, self.matrix
        if sparse.issparse(original):
            self.matrix = arrays.scale_columns(original, 1 / nonzero(dictionary.scales))

    def residuals(self, X: Array, Y: Array) -> Array:
        return residuals(self.dictionary.atoms, X, Y)

    def newton(self, R: Array, eps: float) -> Array:
        return newton_product(R, self.svd.U, self.svd.s.astype(np.float32), self.svd.Vt, float(eps))

    @once
    def svd(self) -> SVD:
        U, squares, Vt = gram_svd(self.array)
        return SVD(U.astype(np.float32), np.sqrt(squares), Vt.astype(np.float32))

    @once
    def spectrum(self) -> Spectrum:
        values = np.pad(self.svd.s, (min(self.shape) - len(self.svd.s), 0))
        return Spectrum.from_singular_values(self.shape, values)

    @once
    def _cosines(self) -> Array:
        return sampled_cosines(self.dictionary.single_atoms)
