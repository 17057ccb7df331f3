"""Taking the shared weights and the units out of a problem and its signals, and putting them back.

No stage ever sees those weights, so they equal whitening A and y, and a weight of zero equals a deleted row.
"""

from dataclasses import replace

import numpy as np

from unrolled.core.arrays import Array, norms
from unrolled.solvers.problem import AUTO, PENALTIES, Problem
from unrolled.solvers.records import Batch, Fit


class Units:
    """`problem` is the `given` one on its whitened rows. If `rescaled`, its longest atom is near one."""

    def __init__(self, given: Problem, rescaled: bool) -> None:
        self.given, self.problem, A = given, given, given.A
        self.is_unchanged = self._keeps_rows = given.weights is None and not rescaled
        if self.is_unchanged:
            return
        factors = given.loss.whiten(np.ones(A.m), given.weights)
        if given.loss.is_for_counts and A.is_seen.any():  # a row of zeros says nothing of x
            factors = factors * A.is_seen
        self.rows = np.flatnonzero(factors)
        self.factors, self._keeps_rows = factors[self.rows], len(self.rows) == A.m
        longest = norms(A.array, axis=0).max() if A.is_dense else A.column_norms.max()
        scale = 2.0 ** np.frexp(longest * factors.max())[1]  # a power of two rounds nothing
        self.problem = replace(given, A=A.on_rows(self.rows, self.factors / scale), weights=None, scale=scale)

    def whiten(self, Y: Array) -> Array:
        Y = Y if self._keeps_rows else Y.take(self.rows, axis=1)
        return Y if self.given.weights is None else Y * self.factors

    def remove(self, batch: Batch) -> Batch:
        """Signals of size one, or zero. They must be finite where they have a weight."""
        problem, Y, W = self.problem, batch.Y, batch.W
        if not self.is_unchanged:
            Y, W = self.whiten(Y), W if W is None or self._keeps_rows else W.take(self.rows, axis=1)
        if W is not None and W.min(initial=1) == 0:
            Y = np.where(W > 0, Y, 0)
        size = problem.loss.size(Y, W)
        if not size.all():  # then the sum alone sets the size of A x
            size[size == 0] = problem.scale * (problem.A.column_norms.max() or 1.0)
        unit = Batch(Y / size[:, None], batch.tol, batch.dtype, W, size=size)
        if problem.loss.is_for_counts:
            unit.Y[unit.Y < 1e-30] = 0  # such a count changes no fit, but its curvature could overflow
            unit.noise = np.sqrt(unit.measurements / size)  # each adds about 1 to the deviance
        elif batch.noise is not None:
            unit.noise = batch.noise / size
        if batch.background is not None:
            unit.background = self.whiten(batch.background) / size[:, None]
        if batch.start is not None:
            unit.start = batch.start * problem.total(unit)[:, None]
        given = [0.0 if each == AUTO else each for each in (problem.ridge, problem.smooth)]
        if problem.penalties:
            unit.strengths = np.array(given) / problem.scale / self._strength_unit(size)[:, None]
        return unit

    def restore(self, batch: Batch, unit: Batch, fit: Fit) -> tuple[Array, Array]:
        """x for the caller, and the norm of its residual over the rows in use. It overwrites `fit.X`."""
        problem, X = self.problem, fit.X
        is_at_bound = None if problem.upper is None else problem.bounds(unit) <= X
        with np.errstate(over="ignore", invalid="ignore"):  # the judge has seen to an x that overflows
            X *= (unit.size / problem.scale)[:, None]
            if problem.upper is not None:
                np.copyto(X, problem.upper, where=is_at_bound)
            X = X.astype(batch.dtype, copy=False)
            if self.is_unchanged and batch.W is None and batch.dtype is np.float64:
                return X, unit.size * (np.sqrt(fit.misfit) if problem.loss.is_quadratic else norms(fit.R))
            is_as_given = (
                self.given.weights is None and fit.R.shape == batch.Y.shape and batch.dtype is np.float64
            )
            R = fit.R if is_as_given else batch.Y - self.given.mean(batch, X)
        W = self.given.weights_of(batch)
        left = norms(R if W is None or W.min(initial=1) > 0 else np.where(W > 0, R, 0))
        return X, left * unit.size if is_as_given else left

    def chosen_strength(self, unit: Batch, fit: Fit) -> dict[str, Array]:
        """The penalty that was chosen for each signal, by its name."""
        name = self.problem.auto_penalty
        if name is None:
            return {}
        return {
            name: fit.strengths[:, PENALTIES.index(name)]
            * self.problem.scale
            * self._strength_unit(unit.size)
        }

    def _strength_unit(self, size: Array) -> Array:
        """A strength is in this unit times `scale`. The two are kept apart so that no square overflows."""
        return self.problem.scale * size ** (self.problem.loss.degree - 2.0)
