"""method="auto": the cheapest method that suits the matrix, then stronger ones for what is unexplained."""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.solvers.evidence import is_hopeless
from unrolled.solvers.method import MethodStage, fast_form
from unrolled.solvers.methods.least_deviation import Outliers
from unrolled.solvers.methods.least_squares import NNLS, Challenge, is_cheap
from unrolled.solvers.methods.message_passing import AMP, VAMP
from unrolled.solvers.methods.subsets import Swap
from unrolled.solvers.methods.thresholding import NDRTP
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Fit
from unrolled.solvers.search import finish
from unrolled.solvers.stage import Stage


@fast_form("ours")
class Auto(MethodStage):
    name = "auto"
    is_general = True
    takes_sum = False
    selection = ("keep", "prune")

    def __init__(self, problem: Problem, *, max_iter: int | None = None) -> None:
        super().__init__(problem)
        self.limit = {} if max_iter is None else {"max_iter": max_iter}

    @classmethod
    def prunes_by_default(cls, is_wide: Array, knows_noise: bool) -> Array | bool:
        return is_wide | knows_noise

    def stages(self) -> list[Stage]:
        problem, A, limit = self.problem, self.A, self.limit
        is_unbounded = self.k is None or self.k >= min(A.shape)
        if is_unbounded and not problem.prune and (A.m >= A.n or self.k is None):
            return [NNLS(problem, **limit)]
        swap = Swap(problem, **limit)
        if A.m >= A.n or problem.selects_atoms or swap.tries_all or A.is_coherent:
            return swap.stages()
        kinds = [AMP] * A.looks_independent + [VAMP] + [NDRTP] * (not (is_unbounded or problem.sum_to_one))
        first, *others = (kind(problem, **limit) for kind in kinds)
        fallback = swap.stages()[1:]
        if A.looks_independent and not problem.sum_to_one:
            swap = Refinement(problem, **limit)
        outliers = Outliers(problem, **limit)
        challenge = [Challenge(problem)] * is_cheap(problem.A)
        return [WarmStart(problem), first, outliers, *others, swap, outliers, *challenge, *fallback]


class Refinement(Swap):
    """Among independent atoms, swaps can improve what message passing has found, but find nothing new."""

    def is_needed(self, batch: Batch, best: Fit, status: Array) -> Array:
        return super().is_needed(batch, best, status) & ~is_hopeless(self.problem, batch, best, status)


class WarmStart(MethodStage):
    """The pursuit on the atoms of the caller's guess."""

    name = "warm start"
    needs_start = True

    def run(self, batch: Batch) -> Fit:
        assert batch.start is not None
        widths = np.minimum(np.sum(batch.start > 0, axis=1), self.k or self.A.m // 2)
        return Fit.at_rest(*finish(self.A, batch, batch.start, widths, self.k, np.float32))
