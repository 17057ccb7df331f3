"""Weighted least squares within bounds: the kernel, SciPy for small work, and a reference for hard cases."""

import numpy as np

from unrolled.core.arrays import Array, nonzero, norms
from unrolled.core.caching import Caching, once
from unrolled.core.limits import check_memory
from unrolled.kernels.active_set import DUST, KKT_TOLERANCE, UNLIMITED
from unrolled.kernels.bounded import fit_rows
from unrolled.kernels.compiler import count_work, is_compiled
from unrolled.parallel.threads import paced
from unrolled.solvers.convex.pursuit import PursuedSquares
from unrolled.solvers.convex.reductions import in_box, split
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch


def least_squares(problem: Problem, budget: int) -> "LeastSquares | PursuedSquares":
    """The minimiser that suits A."""
    return (LeastSquares if problem.A.is_dense else PursuedSquares)(problem, budget)


class LeastSquares(Caching):
    """Like the other minimisers, it takes a feasible X to the optimum in place, within `budget` steps.

    It returns the steps taken, and which signals have reached the optimum.
    """

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, self.budget = problem, budget
        self.name = "nnls" if problem.upper is None and not len(problem.free) else "bvls"
        if problem.penalties:  # every atom may then be in use at once
            what = f"A penalty on {problem.A.n} atoms"
            check_memory(32 * problem.A.n**2, what, "Pass A as a sparse matrix or an operator")

    def __call__(self, batch: Batch, upper: Array, X: Array, roughly: bool) -> tuple[Array, Array]:
        Y, W, count = batch.Y, batch.W, len(batch)
        assert W is not None
        has_sum, nonnegative = self.problem.sum_to_one, self.problem.nonnegative
        strengths = np.zeros((count, 2)) if batch.strengths is None else batch.strengths
        steps, is_optimal = np.zeros(count, np.int64), np.zeros(count, bool)
        lengths = np.zeros(X.shape)
        if is_compiled() or self.budget != UNLIMITED:  # only the kernel counts its steps
            lengths = np.sqrt(W @ self._squares + strengths @ self._diagonals)
            matrix = (self._atoms, self._roughness, nonnegative.astype(np.float64))
            signals = tuple(
                np.require(each, requirements=["C", "W"]) for each in (Y, W, upper, strengths, lengths)
            )
            for rows in paced(count):
                fit_rows(rows.start, rows.stop, matrix, signals, has_sum, self.budget, X, is_optimal, steps)
        left = np.flatnonzero(~is_optimal & (steps < self.budget))
        for row in left:
            atoms = np.flatnonzero((upper[row] > 0) | ~nonnegative)
            B, y = self._stacked(atoms, Y[row], W[row], strengths[row])
            problem = (B, y, upper[row, atoms], nonnegative[atoms], has_sum, X[row, atoms])
            lengths[row, atoms] = own = norms(B.T)
            x = _by_scipy(*problem, nonzero(own))
            X[row, atoms], is_optimal[row] = by_orthogonal_steps(*problem) if x is None else (x, True)
        is_dust = nonnegative & (X * lengths <= DUST)
        X[is_dust & (DUST * (X @ nonnegative)[:, None] >= X) if has_sum else is_dust] = 0
        steps[left] += np.count_nonzero(np.abs(X[left]) * lengths[left] > DUST, axis=1)
        return steps, is_optimal

    @once
    def _atoms(self) -> Array:
        return np.ascontiguousarray(self.problem.A.array.T)

    @once
    def _squares(self) -> Array:
        return self._atoms.T**2

    @once
    def _roughness(self) -> Array:
        if not self.problem.smooth:
            return np.zeros((0, 0))
        differences = self.problem.penalty_rows[1]
        return np.ascontiguousarray((differences.T @ differences).toarray())

    @once
    def _diagonals(self) -> Array:
        roughness = self._roughness.diagonal() if self.problem.smooth else np.zeros(self.problem.A.n)
        return np.array([self.problem.nonnegative, roughness])

    @once
    def _penalty_rows(self) -> list[Array]:
        return [each.toarray() for each in self.problem.penalty_rows]

    def _stacked(self, atoms: Array, y: Array, w: Array, strengths: Array) -> tuple[Array, Array]:
        roots = np.sqrt(w)
        B, y = self.problem.A.columns(atoms) * roots[:, None], y * roots
        for i in strengths.nonzero()[0]:
            rows = self._penalty_rows[i][:, atoms]
            B = np.vstack([B, np.sqrt(strengths[i]) * rows[rows.any(axis=1)]])
        return B, y if len(B) == len(y) else np.append(y, np.zeros(len(B) - len(y)))


def _by_scipy(
    B: Array, y: Array, upper: Array, nonnegative: Array, has_sum: bool, x: Array, lengths: Array
) -> Array | None:
    """argmin |y - B x| with the sum that x has, or None."""
    if not len(x):
        return x
    atoms, signs = split(nonnegative)
    shares = (nonnegative / lengths / x.dot(nonnegative))[atoms] if has_sum else None
    bounds = np.where(signs > 0, (upper * lengths)[atoms], np.inf)
    parts = in_box(
        B[:, atoms] * (signs / lengths[atoms]), y, shares, bounds, (x >= upper)[atoms] & (signs > 0)
    )
    if parts is None:
        return None
    amounts = np.bincount(atoms, signs * parts)
    return np.where(amounts >= upper * lengths, upper, amounts / lengths)


def by_orthogonal_steps(
    B: Array, y: Array, upper: Array, nonnegative: Array, has_sum: bool, x: Array
) -> tuple[Array, bool]:
    """argmin |y - B x| from a feasible x, and whether it was reached. It is the kernel's method, by SVD."""
    lengths = norms(B, axis=0)
    lower, summed = np.where(nonnegative, 0, -np.inf), nonnegative & has_sum
    is_member, is_tried, least = (x > lower) & (x < upper), np.zeros(len(x), bool), np.inf
    if has_sum:
        is_member[np.argmax(x * summed)] = True
    for _ in range(30 * len(x) + 30):
        pivot = _descend(B, y, lower, upper, summed, lengths, x, is_member)
        residual = y - B @ x
        if (left := float(norms(residual))) < least:
            least, is_tried[:] = left, False
        gradient, slack = B.T @ residual, 0.0
        if pivot is not None:
            gradient, slack = gradient - gradient[pivot] * summed, lengths[pivot]
        can_move = np.where(gradient > 0, x < upper, x > lower) & ~is_member & ~is_tried
        slopes = np.abs(gradient) * can_move / nonzero(lengths + slack)
        if slopes.max(initial=0) <= KKT_TOLERANCE * left or left <= KKT_TOLERANCE * norms(y):
            return x, True
        is_member[np.argmax(slopes)] = is_tried[np.argmax(slopes)] = True
    return x, False


def _descend(
    B: Array, y: Array, lower: Array, upper: Array, summed: Array, lengths: Array, x: Array, is_member: Array
) -> int | None:
    """Move x to the members' optimum, dropping each that meets a bound. Returns the sum's pivot."""
    while True:
        members, step, pivot = np.flatnonzero(is_member), np.zeros(len(x)), None
        C = B[:, members]
        if summed.any():
            pivot = int(np.argmin(np.where(summed & is_member, lengths, np.inf)))
            C = C - np.outer(B[:, pivot], summed[members])
        units = nonzero(norms(C, axis=0))
        count_work(calls=20, multiplications=10 * C.size * min(C.shape))
        step[members] = np.linalg.lstsq(C / units, y - B @ x, rcond=1e-15)[0] / units
        if pivot is not None:
            step[pivot] = 0
            step[pivot] = -step @ summed
        bounds = np.where(step > 0, upper, lower)
        reach = np.where(step != 0, (bounds - x) / nonzero(step), np.inf)
        np.clip(x + reach.min(initial=1) * step, lower, upper, out=x)
        if reach.min(initial=1) >= 1:
            return pivot
        blocking = np.argmin(reach)
        x[blocking], is_member[blocking] = bounds[blocking], False
