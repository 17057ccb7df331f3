"""A method as a stage: it runs on the standard form, and its atoms are then refitted within the bounds."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from unrolled import classic
from unrolled.classic.pursuit import exact_nnls
from unrolled.core.arrays import Array, nonzero, norms
from unrolled.core.caching import once
from unrolled.core.methods import add_form
from unrolled.core.result import Status
from unrolled.core.verdict import dust_level
from unrolled.operators import Operator
from unrolled.solvers.convex.program import Program
from unrolled.solvers.judge import judge
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.stage import Stage
from unrolled.solvers.standard_form import standard_form

# Coefficients this large cancel each other, and a ridge of this size tames them.
_CANCELLING, _RIDGE = 1e5, 3e-4


class MethodStage(Stage):
    """`run` sees `A`, whose columns have norm one. Keyword-only arguments are the method's options."""

    name: str
    # It looks for a support. The others find the optimum of a convex problem.
    is_search: ClassVar[bool] = True
    # It promises an optimum and no particular way to it, so `solvers.convex` may take its place.
    is_general: ClassVar[bool] = False
    # Which of `keep` and `prune` it takes. They reach it through the problem.
    selection: ClassVar[tuple[str, ...]] = ()
    # The sum's stiff row makes all atoms look alike. A method that cannot bear that meets it in the refit.
    takes_sum: ClassVar[bool] = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.form, self.k = standard_form(problem if self.takes_sum else problem.without_sum), problem.k

    @once
    def A(self) -> Any:
        return self.form.stacked.unit

    @classmethod
    def serves(cls, A: Operator) -> bool:
        """Whether it runs on such a matrix. If not, the method's reference does."""
        return A.is_dense

    @classmethod
    def prunes_by_default(cls, is_wide: Array, knows_noise: bool) -> Array | bool:
        """Whether it chooses how many atoms to use, if it is given no k."""
        return cls.is_search

    def stages(self) -> list[Stage]:
        """What runs when this method is asked for by name."""
        return [self]

    def run(self, batch: Batch) -> Fit:
        """Fit signals of norm one."""
        raise NotImplementedError

    def __call__(self, batch: Batch, best: Fit | None) -> Fit:
        signals = self.form.signals(batch)
        is_live = (signals.size > 0) & (self.k != 0)
        given = replace(signals, size=signals.size * batch.size)
        if is_live.all():
            fit = self.run(given)
        else:
            fit = Fit.at_rest(
                np.zeros((len(batch), self.A.n)), signals.Y.copy(), is_proven=~is_live
            ).completed()
            if is_live.any():
                live = self.run(given[is_live])
                fit[is_live], fit.methods = live, live.methods
        if batch.dtype is np.float32:
            self._undo_cancellation(signals, fit)
        fit.methods = fit.methods or (self.name,) * bool(is_live.any())
        return self._constrained(batch, self.form.restore(batch, signals.size, fit))

    def cut_to_k(self, batch: Batch, fit: Fit, norm: float = 2) -> Fit:
        """Where a method that ignores k found more nonzeros, keep the k largest and refit them."""
        if self.k is None or self.k >= self.A.n:
            return fit
        rows = np.flatnonzero(np.sum(np.abs(fit.X) > dust_level(norms(fit.R))[:, None], axis=1) > self.k)
        if len(rows):
            X = self._on_largest(batch[rows], fit.X[rows], self.k, norm)
            fit = fit.completed()
            fit.X[rows], fit.R[rows], fit.is_proven[rows] = X, self.A.residuals(X, batch.Y[rows]), False
        return fit

    def _on_largest(self, batch: Batch, X: Array, k: int, norm: float) -> Array:
        if norm == 2 and self.A.is_dense:
            return self.A.dictionary.pursue(batch.Y, X, k)[0]
        return classic.refit(self.A.matrix, batch.Y, X, k, norm=norm).x

    def _undo_cancellation(self, batch: Batch, fit: Fit) -> None:
        """Such coefficients exploit the rounding in dependent columns, and would not survive float32."""
        for row in np.flatnonzero(fit.X.max(axis=1) > _CANCELLING):
            support = np.flatnonzero(fit.X[row])
            B = np.vstack([self.A.columns(support), _RIDGE * np.eye(len(support))])
            fit.X[row, support] = exact_nnls(B, np.append(batch.Y[row], np.zeros(len(support))))
            fit.R[[row]] = self.A.residuals(fit.X[[row]], batch.Y[[row]])

    def _constrained(self, batch: Batch, fit: Fit) -> Fit:
        """The optimum on the method's atoms, where it missed the sum or broke a bound."""
        problem = self.problem
        if problem.sum_to_one and not problem.loss.is_smooth:
            X = fit.X * np.where(
                problem.nonnegative, (problem.total(batch) / nonzero(fit.X @ problem.nonnegative))[:, None], 1
            )
            fit[:] = replace(problem.fit(batch, X, fit.iterations), ending=fit.ending)
            return fit
        if not problem.sum_to_one and problem.upper is None:
            return fit
        rows = np.flatnonzero(problem.sum_to_one | (problem.bounds(batch) < fit.X).any(axis=1))
        refit = self._program.fit(batch[rows], (fit.X[rows] != 0) | ~problem.optional, fit.X[rows])
        refit.iterations, refit.is_proven = fit.iterations[rows], np.zeros(len(rows), bool)
        refit.ending = np.where(fit.ending[rows] == Ending.AT_REST, refit.ending, fit.ending[rows])
        if problem.upper is not None and len(rows):
            is_sound = judge(problem.without_upper, batch[rows], fit[rows].completed()) == Status.CONVERGED
            fit = fit.completed()
            fit.is_clipped[rows] = is_sound & (problem.bounds(batch[rows]) <= refit.X).any(axis=1)
        fit[rows] = refit
        return fit

    @once
    def _program(self) -> Program:
        return Program(self.problem)


def fast_form(citation: str = "", **facts: Any) -> Callable[[type[MethodStage]], Any]:
    """Record a class as the fast form of the method of its name. One with no reference brings the facts."""
    return lambda stage: add_form("fast", stage, stage.name, citation, **facts).fast
