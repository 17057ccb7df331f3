"""NNLS, and the two stages in which it checks a search or takes over from one."""

from dataclasses import replace

import numpy as np

from unrolled.core.arrays import Array, support_sizes
from unrolled.core.checks import as_count
from unrolled.core.result import Status
from unrolled.core.verdict import LARGEST_DUST
from unrolled.kernels.active_set import UNLIMITED
from unrolled.kernels.pursuit import seconds_by_householder
from unrolled.operators import Operator
from unrolled.solvers.convex.stages import Optimum
from unrolled.solvers.evidence import geometry_of, is_hopeless
from unrolled.solvers.method import MethodStage, fast_form
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.stage import Stage

_CHEAP = 1e-3  # seconds


@fast_form()
class NNLS(MethodStage):
    """The active-set method. An iteration frees one atom."""

    name = "nnls"
    is_general = True
    is_search = False

    def __init__(self, problem: Problem, *, max_iter: int | None = None) -> None:
        super().__init__(problem)
        self.max_iter = UNLIMITED if max_iter is None else as_count(max_iter, "max_iter", minimum=1)

    def prepare(self, signals: int) -> None:
        self.A.dictionary.gram(np.float64)

    def run(self, batch: Batch) -> Fit:
        return self.cut_to_k(batch, self.on_all_atoms(batch))

    def on_all_atoms(self, batch: Batch) -> Fit:
        fit = Fit.at_rest(*self.A.dictionary.nnls(batch.Y, batch.start, self.max_iter))
        fit.ending[fit.iterations >= self.max_iter] = Ending.OUT_OF_STEPS
        return fit


def with_least_cost(fit: Fit, full: Fit) -> Fit:
    """The fit with the evidence that NNLS on all atoms gives."""
    least_cost = np.where(full.ending == Ending.AT_REST, np.einsum("si,si->s", full.R, full.R), np.nan)
    return replace(fit, least_cost=least_cost, least_cost_atoms=support_sizes(full.X).astype(float))


class Challenge(NNLS):
    """Among few rows, many faint entries can pass for noise. NNLS may show that by fitting y exactly."""

    is_challenger = True

    def is_needed(self, batch: Batch, best: Fit, status: Array) -> Array:
        return (
            (status == Status.CONVERGED)
            & (self.problem.distance(best.cost) > batch.tol)
            & (batch.noise is None)
            & np.isnan(best.least_cost)
        )

    def run(self, batch: Batch) -> Fit:
        fit = self.on_all_atoms(replace(batch, start=None))
        fit = with_least_cost(fit, fit)
        fit.ending[:] = Ending.FOUND_NOTHING  # unless the judge finds it exact
        return fit

    def __call__(self, batch: Batch, best: Fit | None) -> Fit:
        rival = super().__call__(batch, best)
        # Under a sum, an optimum with few atoms is converged, but it fits more noise than the search did.
        rival.cost[self.problem.distance(rival.cost) > max(batch.tol, LARGEST_DUST)] = np.inf
        return rival


class Check(Challenge):
    """The challenge to a method that was asked for by name. Its x stays, and only the verdict may change."""

    def __call__(self, batch: Batch, best: Fit | None) -> Fit:
        rival = super().__call__(batch, best)
        rival.cost[:] = np.inf
        return rival


def is_cheap(A: Operator) -> bool:
    """Whether NNLS costs less than the search that it would check, or a search is blind without it."""
    return A.is_dense and (seconds_by_householder(*A.shape) <= _CHEAP or geometry_of(A.unit).is_coherent)


class Fallback(Stage):
    """Where no sparse x explains y, the answer is the optimum on all atoms."""

    is_last_resort = True

    def __init__(self, problem: Problem, *, max_iter: int | None = None) -> None:
        super().__init__(problem)
        is_bounded = problem.sum_to_one or problem.upper is not None
        self.optimum = (Optimum if is_bounded or not problem.A.is_dense else NNLS)(problem, max_iter=max_iter)

    def is_needed(self, batch: Batch, best: Fit, status: Array) -> Array:
        return is_hopeless(self.problem, batch, best, status)

    def __call__(self, batch: Batch, best: Fit | None) -> Fit:
        fit = self.optimum(batch, None)
        fit.ending[fit.ending == Ending.AT_REST] = Ending.FOUND_NOTHING
        return fit
