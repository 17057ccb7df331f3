"""A problem as the published methods want it: y = A x with x >= 0, and columns and signals of norm one.

Free atoms are projected out. The penalties and the sum become further rows. Upper bounds are left out.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

from unrolled.core.arrays import Array, batched_operator, dense_if_full, nonzero, norms, times
from unrolled.core.caching import Caching, once
from unrolled.operators import Operator, as_operator
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Fit

# The sum outweighs any column by this much, so that the support is chosen almost as under the constraint.
_STIFFNESS = 20.0
# What a projection leaves of a vector that lay in the free atoms' span.
_ROUNDING = 1e-13


def standard_form(problem: Problem) -> "StandardForm":
    """That of a problem without weights or units."""
    # It gets a copy, since a circle of references would keep A's factors alive long after the call.
    return problem.derived(StandardForm, lambda: StandardForm(replace(problem)))


class StandardForm(Caching):
    """`measured` is A without the free atoms, and `stacked` has the further rows below it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        kind = _FreeAtoms if problem.A.is_dense else _FreeSpan
        self._free = kind(problem.A, problem.free) if len(problem.free) else None
        self.measured = problem.A if self._free is None else self._free.projected()

    @once
    def stacked(self) -> Operator:
        problem, rows = self.problem, [*self.problem.weighted_penalty_rows]
        if problem.sum_to_one:
            rows.append(sparse.csr_array(self.sum_weight * problem.nonnegative[None]))
        return self.measured.with_rows(sparse.vstack(rows, "csr")) if rows else self.measured

    @once
    def sum_weight(self) -> float:
        # In the 1-norm the penalty is exact once it outweighs every column's own 1-norm.
        margin = _STIFFNESS if self.problem.loss.is_smooth else 2 * np.sqrt(self.measured.m)
        return margin * (float(self.measured.column_norms.max()) or 1.0)

    def project(self, Y: Array) -> Array:
        """Signals or residuals of A as those of `measured`."""
        return Y if self._free is None else self._free.project(Y)

    def signals(self, batch: Batch) -> Batch:
        """The signals of `stacked.unit`. Their `size` is the norm that they had, which may be zero."""
        Y = self.project(batch.Y)
        if self.stacked.m > Y.shape[1]:
            Y = np.pad(Y, ((0, 0), (0, self.stacked.m - Y.shape[1])))
        if self.problem.sum_to_one:
            Y[:, -1] = self.sum_weight * self.problem.total(batch)
        size = norms(Y)
        divisor = nonzero(size)
        if not self._keeps_signals:
            Y = Y / divisor[:, None]
        noise = None if batch.noise is None else batch.noise / divisor
        start = None if batch.start is None else batch.start * self.stacked.column_norms / divisor[:, None]
        return Batch(Y, batch.tol, batch.dtype, None, noise, start, size)

    def restore(self, batch: Batch, size: Array, fit: Fit) -> Fit:
        """A fit of the standard form as one of the problem, with its cost."""
        X, scales = fit.X, self.stacked.column_norms
        X *= (scales > 0) / nonzero(scales)
        if self._keeps_signals:
            misfit = np.einsum("si,si->s", fit.R, fit.R)
            return replace(fit, misfit=misfit, cost=misfit.copy())
        X *= size[:, None]
        if self._free is not None:
            X[:, self.problem.free] = self._free.coefficients(X, batch.Y)
        own = self.problem.fit(batch, X)
        least_cost = None if fit.least_cost is None else fit.least_cost * size**2
        return replace(fit, R=own.R, misfit=own.misfit, cost=own.cost, least_cost=least_cost)

    @once
    def _keeps_signals(self) -> bool:
        return self.stacked is self.problem.A and self.problem.loss.is_quadratic


class _FreeAtoms:
    """Free atoms fit whatever lies in their span, so that is reflected into the first rows, which then go.

    Each independent one so uses up a measurement. Their own columns are left as zeros.
    """

    def __init__(self, A: Operator, free: Array) -> None:
        self.A, columns = A, A.columns(free)
        scales = nonzero(norms(columns, axis=0))
        self.inverse = linalg.pinv(columns / scales) / scales[:, None]
        self.mirrors: list[Array] = []
        for i, direction in enumerate(linalg.orth(columns / scales).T):
            mirror = _reflected(direction[None], self.mirrors)[0]
            mirror[i] += np.copysign(1, mirror[i])
            self.mirrors.append(mirror / norms(mirror))
        self.is_left = ~np.isin(np.arange(A.n), free)

    def project(self, Y: Array) -> Array:
        left = _reflected(Y, self.mirrors)[:, len(self.mirrors) :]
        left = left if left.shape[1] else np.zeros((len(Y), 1))
        return left * (norms(left) > _ROUNDING * norms(Y))[:, None]

    def projected(self) -> Operator:
        return as_operator(self.project(self.A.array.T).T * self.is_left, self.A.threads)

    def coefficients(self, X: Array, Y: Array) -> Array:
        return self.A.residuals(X, Y) @ self.inverse.T


class _FreeSpan(Caching):
    """The same for a large A, where they may be many. Their span is taken off, and all rows stay."""

    def __init__(self, A: Operator, free: Array) -> None:
        self.A, self.free, self.columns = A, free, dense_if_full(A.sparse_columns(free))
        self.rows, self.scales = self.columns.T, nonzero(A.column_norms[free])

    @once
    def _factor(self) -> SuperLU:
        gram = sparse.csc_array(self.rows @ self.columns)
        column = np.repeat(np.arange(len(self.free)), np.diff(gram.indptr))
        gram.data /= self.scales[gram.indices] * self.scales[column]
        gram.setdiag(1 + _ROUNDING)
        return splu(gram)

    def project(self, Y: Array) -> Array:
        left = times(self.columns, -self._fit(Y))
        left += Y
        left[norms(left) <= 10 * _ROUNDING * norms(Y)] = 0
        return left

    def projected(self) -> Operator:
        # An atom within their span is left as rounding, which must not be scaled up into a direction.
        A, probe = self.A, self.project(np.random.default_rng(0).random((1, self.A.m)) - 0.5)
        is_left = np.abs(A.adjoint(probe)[0]) > 100 * _ROUNDING * A.column_norms
        is_left[self.free] = False
        matrix = batched_operator(
            A.shape,
            lambda X: self.project(A.forward(X * is_left)),
            lambda R: A.adjoint(self.project(R)) * is_left,
        )
        matrix.known_norms = A.column_norms  # too long by what the span takes
        projected = Operator(matrix, A.threads)
        projected.is_nonnegative = False
        return projected

    def coefficients(self, X: Array, Y: Array) -> Array:
        return self._fit(self.A.residuals(X, Y))

    def _fit(self, Y: Array) -> Array:
        return self._factor.solve((times(self.rows, Y) / self.scales).T).T / self.scales


def _reflected(Y: Array, mirrors: list[Array]) -> Array:
    Y = Y.copy()
    for mirror in mirrors:
        Y -= np.outer(Y @ mirror, 2 * mirror)
    return Y
