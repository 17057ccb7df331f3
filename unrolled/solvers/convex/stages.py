"""The stages that work under any loss, weights and bounds."""

from dataclasses import replace

import numpy as np

from unrolled.core.arrays import Array
from unrolled.core.caching import once
from unrolled.core.checks import as_count
from unrolled.core.result import Status
from unrolled.kernels.active_set import UNLIMITED
from unrolled.solvers.convex.atoms import AtomSearch, is_provable, signals_a_search
from unrolled.solvers.convex.program import Program
from unrolled.solvers.convex.strength import choose_strength
from unrolled.solvers.evidence import has_spare_rows, is_hopeless, is_only_fit, measured_atoms
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.stage import Stage

_TRACE = 1e-4  # of y: too little to matter, and enough to keep the penalised problem well conditioned


class Optimum(Stage):
    """The optimum on all atoms, with the strength of an "auto" penalty."""

    def __init__(self, problem: Problem, *, max_iter: int | None = None) -> None:
        super().__init__(problem)
        self.budget = UNLIMITED if max_iter is None else as_count(max_iter, "max_iter", minimum=1)

    @once
    def program(self) -> Program:
        return Program(self.problem, self.budget)

    def __call__(self, batch: Batch, best: Fit | None) -> Fit:
        fit = self.program.fit(batch, start=batch.start if best is None else best.X)
        if self.problem.auto_penalty:
            batch = replace(batch, strengths=batch.strengths.copy(), noise=self._noise(batch, fit))
            fit = replace(choose_strength(self.program, batch, fit), strengths=batch.strengths)
        is_proven = (fit.ending == Ending.AT_REST) & (not self.problem.loss.is_smooth)  # by its dual
        return replace(fit, is_proven=is_proven, methods=(self.program.minimiser.name,))

    def _noise(self, batch: Batch, plain: Fit) -> Array | None:
        """Where many x fit y exactly, a trace of noise makes the penalty choose among them."""
        problem = self._unpenalised
        is_exact = problem.distance(plain.cost) <= batch.tol
        is_one_of_many = is_exact & ~is_only_fit(
            problem, batch, plain.completed(), is_exact, problem.moving(batch, plain.X)
        )
        if not is_one_of_many.any():
            return batch.noise
        return np.maximum(0.0 if batch.noise is None else batch.noise, _TRACE * is_one_of_many)

    @once
    def _unpenalised(self) -> Problem:
        return replace(self.problem, ridge=0.0, smooth=0.0)


class Exchange(Optimum):
    """The optimum on all atoms, and where that has too many, a search for the best few."""

    def is_needed(self, batch: Batch, best: Fit, status: Array) -> Array:
        is_open = (status != Status.CONVERGED) & (status != Status.MAX_ITER)
        is_held_back = (self.problem.bounds(batch) <= best.X).any(axis=1)
        return is_open & (is_held_back | ~is_hopeless(self.problem, batch, best, status))

    def __call__(self, batch: Batch, best: Fit | None) -> Fit:
        if best is None or not np.any(best.is_clipped) or not self._trusts_methods:
            return self._from_optimum(batch, best)
        fit, rows = best[np.arange(len(best))], np.flatnonzero(best.is_clipped)
        fit[rows], fit.methods = self._search(batch[rows], None, best.X[rows]), ("exchange",)
        if len(rows) < len(best):
            rest = self._from_optimum(batch[~best.is_clipped], best[~best.is_clipped]).completed()
            fit[~best.is_clipped], fit.methods = rest, rest.methods + fit.methods
        return fit

    @once
    def _trusts_methods(self) -> bool:
        """Whether atoms that explain y are the only few that do, so that the optimum has nothing to add."""
        problem = self.problem
        is_wide = problem.A.m < problem.A.n
        return is_wide and not (
            problem.is_convex or is_provable(problem) or measured_atoms(problem).is_coherent
        )

    def _from_optimum(self, batch: Batch, best: Fit | None) -> Fit:
        problem, fit = self.problem, super().__call__(batch, best)
        if problem.is_convex:
            return fit
        batch = batch if fit.strengths is None else replace(batch, strengths=fit.strengths)
        fit.least_cost, fit.least_cost_atoms = fit.cost.copy(), problem.moving(batch, fit.X).astype(float)
        is_too_many = np.count_nonzero(fit.X[:, problem.optional], axis=1) > problem.most_optional
        if problem.prune and problem.loss.is_smooth:
            # An exact fit with rows to spare has nothing to lose, unless y is said to be noisy.
            is_exact = (problem.distance(fit.cost) <= batch.tol) & has_spare_rows(
                problem, batch, fit.least_cost_atoms
            )
            is_too_many |= ~is_exact | (False if batch.noise is None else batch.noise > batch.tol)
        # Pruning an optimum that has an atom for every other row is slow, and the methods have done as much.
        is_crowded = np.zeros(len(batch), bool)
        if best is not None and problem.prune and problem.loss.is_quadratic and self._trusts_methods:
            is_crowded = 2 * problem.used(fit.X) > problem.A.m
        for is_skipped in np.unique(is_crowded[is_too_many]):
            rows = np.flatnonzero(is_too_many & (is_crowded == is_skipped))
            full = fit[rows]
            bare = (
                None
                if is_skipped
                else Fit(full.X, full.R, full.iterations, full.ending, full.misfit, full.cost)
            )
            found = self._search(batch[rows], bare, None if best is None else best.X[rows])
            found.iterations += full.iterations
            found.ending = np.maximum(found.ending, full.ending)
            found.is_proven = (found.ending == Ending.AT_REST) & (is_provable(problem) and not problem.prune)
            fit[rows] = found
        fit.methods += ("exchange",) * bool(is_too_many.any())
        return fit

    def _search(self, batch: Batch, full: Fit | None, proposal: Array | None) -> Fit:
        found = self.problem.fit(batch, np.zeros((len(batch), self.problem.A.n)))
        size = signals_a_search(self.problem)
        for rows in (np.arange(first, min(first + size, len(batch))) for first in range(0, len(batch), size)):
            search = AtomSearch(self.program, batch[rows])
            found[rows] = search.run(
                None if full is None else full[rows], None if proposal is None else proposal[rows]
            )
        return found
