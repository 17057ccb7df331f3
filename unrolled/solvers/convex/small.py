"""A small least-squares problem, set up so that a signal costs one call of SciPy's NNLS and little else."""

import numpy as np
from scipy.linalg.blas import dasum, dnrm2, dsyrk
from scipy.linalg.lapack import dpotrf

from unrolled.classic.enumeration import Enumeration, is_enumerable
from unrolled.core.arrays import Array, nonzero, norms
from unrolled.core.caching import Caching, once
from unrolled.kernels.active_set import DUST
from unrolled.solvers.convex.reductions import in_box, on_simplex, split
from unrolled.solvers.criterion import size_term
from unrolled.solvers.problem import Problem

# Within the first factor of one, nothing overflows even in float32. Within the second of each other, y and
# the atoms lose no digits to a sum of one, and weights leave the atoms apart.
_RANGE, _SPREAD = 1e15, 1e4
# The sine between an atom and the span of others, below which fits may tie or cancel.
_APART = 1e-5


class SmallSquares(Caching):
    """`B` is A whitened, above the penalties' rows, with unit columns and a negative copy of each free one.

    `z` stands for the coefficients of those columns.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, (self.m, self.n), A = problem, problem.A.shape, problem.A.array
        self.roots = None if problem.weights is None else np.sqrt(problem.weights)
        rows = [each.toarray() for each in problem.weighted_penalty_rows]
        B = np.vstack([A if self.roots is None else A * self.roots[:, None], *rows])
        lengths, (atoms, signs) = norms(B.T), split(problem.nonnegative)
        self.lengths, self.zeros = nonzero(lengths)[atoms], np.zeros(len(B) - self.m) if rows else None
        self.B = np.ascontiguousarray(B[:, atoms] * signs / self.lengths)
        self.is_determined = 1 / _RANGE < lengths.min() <= lengths.max() < _RANGE and self._are_apart(self.B)
        self.merge = np.eye(self.n)[:, atoms] * signs if len(problem.free) else None
        self.shares = problem.nonnegative[atoms] / self.lengths if problem.sum_to_one else None
        self.upper = None if problem.upper is None else np.where(signs > 0, problem.upper[atoms], np.inf)
        self.bounds = None if self.upper is None else self.upper * self.lengths
        self.sizes = (1 / _RANGE, _RANGE)
        if problem.sum_to_one:
            self.sizes = (lengths.max() / _SPREAD, lengths.min() * _SPREAD)

    def posed(self, y: Array, weights: Array | None) -> tuple[Array, Array, float] | None:
        """B and y under this signal's own weights, and y's size. None if any of them is extreme."""
        B, y = self.B, y if self.roots is None else y * self.roots
        if self.zeros is not None:
            y = np.concatenate((y, self.zeros))
        if weights is not None:
            mean, least = dasum(weights) / self.m, weights[weights.argmin()]
            if not (least >= 0 and 1 / _RANGE < mean < _RANGE):
                return None
            roots = np.sqrt(
                (weights if self.zeros is None else np.concatenate((weights, self.zeros + 1))) / mean
            )
            B, y = B * roots[:, None], y * roots
            if least * _SPREAD < mean and not self._are_apart(B):
                return None
        size = dnrm2(y)
        return (B, y, size) if self.sizes[0] < size < self.sizes[1] else None

    def optimum(self, B: Array, y: Array, size: float, largest_dust: float) -> Array | None:
        """z, or None if it has entries that may or may not be rounding."""
        shares = self.shares
        z = on_simplex(B, y, shares) if self.bounds is None else in_box(B, y, shares, self.bounds)
        if z is not None and np.count_nonzero(z) > (certain := np.count_nonzero(z > largest_dust * size)):
            z[(z if shares is None else z * np.maximum(size * shares, 1)) <= DUST * size] = 0
            return z if np.count_nonzero(z) == certain else None
        return z

    def amounts(self, z: Array) -> Array:
        """x for the caller."""
        x = z / self.lengths
        if self.upper is not None:
            np.copyto(x, self.upper, where=z >= self.bounds)
        return x if self.merge is None else self.merge.dot(x)

    def best_subset(self, y: Array, noise: float | None) -> Array | None:
        """z on the best k atoms, or on those worth it beside this noise. None if the subsets are too many."""
        if self._table is None:
            return None
        basis, maps, supports, prices = self._table
        both = maps.dot(y if basis is None else y.dot(basis)).reshape(2, *supports.shape)
        gains = np.einsum("ij,ij->j", both[0], both[0])
        if noise is not None:
            gains -= noise**2 / self.m * prices
        gains[both[1].min(axis=0) < 0] = -np.inf
        best, z = gains.argmax(), np.zeros(self.n + 1)
        z[supports[:, best]] = both[1, :, best]
        return z[:-1]

    @once
    def _table(self) -> tuple[Array | None, Array, Array, Array] | None:
        """The families of an `Enumeration` as one, in which atom n fills the empty places."""
        problem, most = self.problem, self.problem.most_optional
        if not (problem.is_plain and is_enumerable(self.n, 0, most)):
            return None
        subsets = Enumeration(self.B.T, problem.keep, most)
        maps, supports = [np.zeros((2, most, 1, min(self.B.shape)))], [np.full((most, 1), self.n)]
        for size, family in subsets.families:
            own = family.maps.reshape(2, size, len(family.supports), -1)
            maps.append(np.pad(own, ((0, 0), (0, most - size), (0, 0), (0, 0))))
            supports.append(np.pad(family.supports.T, ((0, most - size), (0, 0)), constant_values=self.n))
        atoms = np.hstack(supports)
        prices = size_term(np.sum(atoms < self.n, axis=0), self.m, self.n)
        return (
            subsets.basis,
            np.asfortranarray(np.concatenate(maps, axis=2).reshape(2 * atoms.size, -1)),
            atoms,
            prices,
        )

    def _are_apart(self, B: Array) -> bool:
        gram = dsyrk(1.0, B[:, : self.n].T)
        factor, failed = dpotrf(gram)
        return not (failed or np.count_nonzero(factor.diagonal() ** 2 <= _APART**2 * gram.diagonal()))
