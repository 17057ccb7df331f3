"""Any smooth loss, by Newton's method: each step is weighted least squares within the bounds."""

from dataclasses import replace

import numpy as np

from unrolled.core.arrays import Array, nonzero
from unrolled.kernels.active_set import UNLIMITED
from unrolled.solvers.convex.squares import least_squares
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch

_STEPS, _HALVINGS = 200, 40
# A step that promises this little leaves an error near its square.
_LAST_GAIN, _ROUGH_GAIN = 1e-13, 1e-5
_STEEPEST = 1e100
# From far below, a step only doubles a count's mean. So none may start, or fall, below this share.
_LOWEST = 1e-3


class Newton:
    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, self.loss, self.name = problem, problem.loss, problem.loss.name
        self.most_steps = _STEPS if budget == UNLIMITED else budget
        self.least_squares = least_squares(problem, UNLIMITED)

    def __call__(self, batch: Batch, upper: Array, X: Array, roughly: bool) -> tuple[Array, Array]:
        count, targets = len(X), X.copy()
        if self.loss.is_for_counts:
            self._reach_every_count(batch, upper, X)
        fitted = self.problem.mean(batch, X)
        cost = self._cost(batch, X, fitted)
        # A search compares costs to a tenth of what one measurement adds by chance.
        rough = _LAST_GAIN if batch.noise is None or not roughly else 0.1 * batch.noise**2 / batch.Y.shape[1]
        enough = np.broadcast_to(np.clip(rough, _LAST_GAIN, _ROUGH_GAIN), count)
        # Where no noise is stated, the fit's own cost shows it. That may fall much further, hence the margin.
        share = 0.01 * (roughly and batch.noise is None) / np.maximum(batch.measurements, 1)
        rows, steps, is_optimal = np.arange(count), np.zeros(count, int), np.zeros(count, bool)
        gains = np.zeros(count)
        for step in range(self.most_steps):
            if not len(rows):
                break
            own, x, mean, target = batch[rows], X[rows], fitted[rows], targets[rows]
            is_solved, gain = self._solve_model(own, upper[rows], x, mean, target, is_far=step == 0)
            X[rows], fitted[rows], cost[rows], is_stuck = self._descend(
                own, x, mean, cost[rows], target, gain
            )
            is_done = (gain <= np.maximum(enough[rows], share[rows] * cost[rows])) & (step > 0)
            if self.loss.is_robust and not roughly:  # its gains fall by a factor, and not to their square
                is_done &= (gain <= _LAST_GAIN**1.5 * cost[rows]) | (gain >= gains[rows])
            gains[rows] = gain
            targets[rows], steps[rows], is_optimal[rows] = target, step + 1, is_done & is_solved
            rows = rows[~is_done & ~(is_stuck & (step > 0))]
        return steps, is_optimal & ~self.loss.is_impossible(batch.Y, fitted).any(axis=1)

    def _solve_model(
        self, batch: Batch, upper: Array, X: Array, fitted: Array, target: Array, is_far: bool
    ) -> tuple[Array, Array]:
        """Take `target` to the optimum of the quadratic model at X. Returns where it is, and the gain."""
        assert batch.W is not None
        loss = self.loss.weighted(batch.W)
        gradient = loss.gradient(batch.Y, fitted)
        with np.errstate(over="ignore"):
            curvature = loss.curvature(batch.Y, fitted, is_far)
        # A count far out in an atom's tail has a curvature past any float. Its row is divided by its mean.
        is_steep = curvature > _STEEPEST
        units, has_steep = np.where(is_steep, fitted, 1), is_steep.any(axis=1)
        W = batch.W * np.where(is_steep, -gradient * units, curvature)
        model = replace(batch, Y=np.where(is_steep, 2, fitted - gradient / curvature), W=W)
        if batch.background is not None:
            model.Y -= batch.background / units
        is_solved, rows = np.zeros(len(X), bool), np.flatnonzero(~has_steep)
        found = target[rows]
        is_solved[rows] = self.least_squares(model[rows], upper[rows], found, False)[1]
        target[rows] = found
        for row in np.flatnonzero(has_steep):
            atoms, A = np.flatnonzero(upper[row]), self.problem.A
            scaled = A.on_rows(np.arange(A.m), 1 / units[row]).on_atoms(atoms)
            found, own = target[row, atoms][None], replace(self.problem.on_atoms(atoms), A=scaled)
            is_solved[row] = Newton(own, UNLIMITED).least_squares(
                model[[row]], upper[row, atoms][None], found, False
            )[1][0]
            target[row, atoms] = found[0]
        change = self.problem.A.forward(target - X) / units
        return is_solved, np.sum(W * change**2, axis=1) + self.problem.penalty(batch, target - X)

    def _descend(
        self, batch: Batch, start: Array, before: Array, cost: Array, target: Array, gain: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Halve each step until it pays. Returns X, A X, the cost, and where no step does."""
        X, fitted = target.copy(), self.problem.mean(batch, target)
        new_cost, rows = self._cost(batch, X, fitted), np.flatnonzero(gain > _LAST_GAIN)
        for halving in range(_HALVINGS):
            is_lost = self._is_far_below(batch.Y[rows], fitted[rows], before[rows])
            rows = rows[is_lost | ~(new_cost[rows] <= cost[rows] - 0.1 * gain[rows] / 2**halving)]
            if not len(rows):
                break
            X[rows], fitted[rows] = (start[rows] + X[rows]) / 2, (before[rows] + fitted[rows]) / 2
            new_cost[rows] = self._cost(batch[rows], X[rows], fitted[rows])
        is_stuck = np.zeros(len(X), bool)
        is_stuck[rows] = True
        return X, fitted, new_cost, is_stuck

    def _reach_every_count(self, batch: Batch, upper: Array, X: Array) -> None:
        """Move X towards using all atoms, where it leaves some count all but impossible."""
        assert batch.W is not None
        if self.problem.sum_to_one:
            total = X.sum(axis=1, keepdims=True)
            even = np.minimum(upper, total)
            even *= total / nonzero(even.sum(axis=1, keepdims=True))
        else:
            masses = self.problem.A.adjoint(batch.W)
            shares = (masses > 0) / nonzero(np.count_nonzero(upper, axis=1))[:, None]
            even = np.minimum(upper, shares / nonzero(masses))
        # At the optimum, a count's mean is at least what that count alone would make of an atom.
        least = batch.Y * self.problem.A.forward(even)
        rows = np.flatnonzero(self._is_far_below(batch.Y, self.problem.mean(batch, X), least))
        X[rows] += (even - X)[rows] * np.where(X[rows].any(axis=1), 0.1, 1)[:, None]

    def _is_far_below(self, Y: Array, fitted: Array, other: Array) -> Array:
        is_below = self.loss.is_impossible(Y, fitted - _LOWEST * other)
        return (is_below & ~self.loss.is_impossible(Y, other)).any(axis=1)

    def _cost(self, batch: Batch, X: Array, fitted: Array) -> Array:
        return self.loss.misfit(batch.Y, fitted, batch.W) + self.problem.penalty(batch, X)
