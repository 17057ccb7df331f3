"""The 1-norm loss within bounds, as a linear program."""

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array, nonzero, norms
from unrolled.kernels.active_set import DUST
from unrolled.operators import Operator
from unrolled.solvers.convex.growing import GrowingProgram, by_highs, usual_size
from unrolled.solvers.convex.simplex import by_simplex
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch

# A step of ours passes over all entries. One of HiGHS costs about so much a nonzero, and a row or column.
_A_NONZERO, _A_LINE = 10, 64


def least_deviations(problem: Problem, budget: int) -> "LeastDeviations | GrowingProgram":
    """The minimiser that suits A."""
    return (LeastDeviations if problem.A.is_dense else GrowingProgram)(problem, budget)


def suits_simplex(A: Operator) -> bool:
    """False if so much of A is zero that HiGHS, which skips those entries, is faster."""
    return A.is_dense and A.m * A.n <= _A_NONZERO * np.count_nonzero(A.array) + _A_LINE * (A.m + A.n)


class LeastDeviations:
    """Our simplex method, and HiGHS where that is slower or cannot prove its answer."""

    name = "nnlad_lp"

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, self.budget, self._suits_simplex = problem, budget, suits_simplex(problem.A)

    def __call__(self, batch: Batch, upper: Array, X: Array, roughly: bool) -> tuple[Array, Array]:
        assert batch.W is not None
        steps, is_optimal = np.zeros(len(X), int), np.zeros(len(X), bool)
        for row, w in enumerate(batch.W):
            atoms = np.flatnonzero((upper[row] > 0) | ~self.problem.nonnegative)
            B, y = (self.problem.A.columns(atoms) * w[:, None])[w > 0], (batch.Y[row] * w)[w > 0]
            X[row, atoms], steps[row], is_optimal[row] = self._improved(
                B, y, self.problem.nonnegative[atoms], upper[row, atoms], X[row, atoms]
            )
        return steps, is_optimal

    def _improved(
        self, B: Array, y: Array, nonnegative: Array, upper: Array, x: Array
    ) -> tuple[Array, int, bool]:
        if not len(x):
            return x, 0, True
        lengths, size = nonzero(norms(B.T)), usual_size(y)
        if self.problem.sum_to_one:  # then A x cannot shrink with y
            size = max(
                size, usual_size(B[:, np.where(nonnegative, lengths, np.inf).argmin()]) * (x @ nonnegative)
            )
        B, y, units, lower = B / lengths, y / size, size / lengths, np.where(nonnegative, 0, -np.inf)
        shares = nonnegative * units / (x @ nonnegative) if self.problem.sum_to_one else None
        found, steps, is_optimal = x / units, 0, False
        if self._suits_simplex:
            found, steps, is_optimal = by_simplex(B, y, lower, upper / units, shares, found, self.budget)
        if not is_optimal and steps < self.budget:
            summed = np.zeros(len(x)) if shares is None else shares
            answer = by_highs(sparse.csr_array(B.T), y, upper / units, nonnegative, summed, 1.0, self.budget)
            if answer.x is None:
                return x, answer.steps, False
            found, steps, is_optimal = answer.x, answer.steps, True
        found = np.where(found >= upper / units, upper, found * units * (np.abs(found) > DUST))
        return np.maximum(found, lower), steps, is_optimal
