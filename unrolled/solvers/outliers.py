"""Choosing atoms under a smooth loss that expects wild values.

Beside what those add to the loss, any atom seems to gain little. So the atoms are weighed on tamed signals,
in which the wild values have been drawn in. That does not move the optimum on the atoms already chosen.
"""

from dataclasses import replace

import numpy as np

from unrolled.core.arrays import Array, nonzero
from unrolled.core.caching import once
from unrolled.losses.l2 import L2
from unrolled.solvers.convex.atoms import is_provable
from unrolled.solvers.convex.program import Program
from unrolled.solvers.convex.stages import Exchange
from unrolled.solvers.criterion import extended_bic
from unrolled.solvers.evidence import has_spare_rows
from unrolled.solvers.records import Batch, Fit
from unrolled.solvers.taming import tamed

# With more atoms a measurement, a robust fit meets so many of them exactly that it shows no scale.
_CROWDED = 0.4
# Atoms are added until the criterion is this far above its best value.
_HOPELESS = 40.0


class TamedExchange(Exchange):
    """A greedy fit shows which values are wild. The search for atoms then sees the signals without them."""

    @once
    def _least_squares(self) -> Program:
        return Program(replace(self.problem, loss=L2()))

    def __call__(self, batch: Batch, best: Fit | None) -> Fit:
        problem = self.problem
        if problem.is_convex or problem.auto_penalty or (is_provable(problem) and not problem.prune):
            return super().__call__(batch, best)
        fit, plain = self._greedy(batch), self._least_squares.fit(batch)
        sizes = problem.moving(batch, plain.X)
        is_exact = (problem.distance(plain.cost) <= batch.tol) & has_spare_rows(problem, batch, sizes)
        fit[is_exact] = plain[is_exact]
        tame, fit = tamed(problem, batch, fit)
        is_crowded = (sizes > _CROWDED * batch.measurements) & ~is_exact & (not is_provable(problem))
        # The optimum on all atoms is the better start, unless it is crowded.
        fit[is_crowded] = self._search(tame[is_crowded], fit[is_crowded], None)
        rows = np.flatnonzero(~is_crowded)
        if len(rows):
            fit[rows] = super().__call__(tame[rows], fit[rows])
        found = self.program.fit(batch, (fit.X != 0) | ~problem.optional, fit.X).completed()
        found.iterations += fit.iterations
        if len(rows):  # the judge, too, looks at the tamed signals
            own = tamed(problem, batch[rows], found[rows])[0]
            full = self.program.fit(own, start=found.X[rows])
            found.least_cost[rows], found.least_cost_atoms[rows] = full.cost, problem.moving(own, full.X)
        return replace(found, methods=(self.program.minimiser.name, "exchange"))

    def _greedy(self, batch: Batch) -> Fit:
        """Add the steepest atoms, a few at a time, and keep the fit whose tamed signal scores best."""
        problem, rows = self.problem, np.arange(len(batch))
        allowed = np.tile(~problem.optional, (len(batch), 1))
        now = self.program.fit(batch, allowed, roughly=True)
        best, scores = now[rows], self._score(batch, now)
        for step in range(problem.A.m):
            own = batch[rows]
            gradient = problem.loss.weighted(own.W).gradient(own.Y, own.Y - now.R)
            slopes = problem.descent(own, now.X, gradient) / nonzero(problem.lengths(own))
            joiners = np.argsort(np.where(allowed, np.inf, -slopes), axis=1)[:, : 1 + step // 4]
            np.put_along_axis(allowed, joiners, True, axis=1)
            now = self.program.fit(own, allowed, now.X, roughly=True)
            score = self._score(own, now)
            is_better = score < scores[rows]
            best[rows[is_better]], scores[rows[is_better]] = now[is_better], score[is_better]
            has_room = problem.used(now.X) < _CROWDED * own.measurements
            going = has_room & ~allowed.all(axis=1) & (score <= scores[rows] + _HOPELESS)
            rows, now, allowed = rows[going], now[going], allowed[going]
            if not len(rows):
                break
        return best

    def _score(self, batch: Batch, fit: Fit) -> Array:
        problem, cost = self.problem, tamed(self.problem, batch, fit)[1].cost
        score = extended_bic(cost, problem.used(fit.X), (batch.measurements, problem.A.n), batch.tol)
        return np.where(np.isfinite(fit.cost), score, np.inf)
