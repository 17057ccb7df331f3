"""Which stages answer a problem, and in what order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array
from unrolled.core.caching import Caching
from unrolled.core.limits import memory_limit
from unrolled.core.result import Status
from unrolled.operators import FEW_ATOMS, Dense
from unrolled.solvers.convex.atoms import is_provable
from unrolled.solvers.convex.stages import Exchange, Optimum
from unrolled.solvers.methods.least_squares import Check, Fallback, is_cheap
from unrolled.solvers.methods.thresholding import NDRTP
from unrolled.solvers.outliers import TamedExchange
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch
from unrolled.solvers.reference import Reserve
from unrolled.solvers.refusals import check_combination
from unrolled.solvers.registry import Choice
from unrolled.solvers.selection import Selection, Yardstick
from unrolled.solvers.stage import Stage
from unrolled.solvers.units import Units

# An A of up to so many entries is read into an array where that helps. A signal takes about so many products.
_MOST_READ, _PRODUCTS_A_SIGNAL = 2**25, 100


@dataclass(frozen=True)
class Plan:
    """Stages for `units.problem`. Each takes the signals that those before it leave open.

    If the stages are our own choice and have no limit, that one of them gave up is no fault of the caller's.
    """

    units: Units
    stages: list[Stage]
    is_own_choice: bool

    def stages_for(self, has_start: bool = False) -> list[Stage]:
        return [stage for stage in self.stages if has_start or not stage.needs_start]


def plan(problem: Problem, method: Choice, has_own_weights: bool) -> Plan:
    """The plan for signals whose pruning is settled."""
    if method.needs_given_problem:
        from unrolled.solvers.estimated import Estimated  # only networks need torch

        units = Units(problem, rescaled=False)
        return Plan(units, [Estimated(units, method.network, **method.options)], False)
    if _is_pursued(problem, method):
        A = problem.A.as_sparse if isinstance(problem.A, Dense) else problem.A
        units = _units(replace(problem, A=A))
        return Plan(units, _pursuit(units.problem, method), False)
    if _needs_no_method(problem, method, has_own_weights):
        units = _units(problem)
        kind = TamedExchange if problem.loss.is_robust and problem.loss.is_smooth else Exchange
        return Plan(units, [kind(units.problem, **method.limit)], False)
    units = Units(problem, rescaled=False) if problem.is_plain else _units(problem)
    stages = method.stages(units.problem)
    if method.is_search and not method.is_general and problem.loss.is_quadratic and is_cheap(units.problem.A):
        stages.append(Check(units.problem))
    # A method knows nothing of bounds, and takes the rows of a penalty or the sum for measurements.
    has_rows = problem.sum_to_one or bool(problem.penalties)
    if problem.A.is_dense and (
        problem.upper is not None or (has_rows and method.is_general and problem.loss.is_smooth)
    ):
        stages.insert(len(stages) - isinstance(stages[-1], Fallback), Exchange(units.problem, **method.limit))
    return Plan(units, stages, method.is_auto and len(stages) > 1 and not method.limit)


def _units(problem: Problem) -> Units:
    """Least squares has no units of its own, so only squares that could overflow call for a scaled copy."""
    is_as_given = problem.weights is None and problem.loss.is_quadratic
    return Units(problem, rescaled=not (is_as_given and 1e-30 < problem.A.column_norms.max() < 1e30))


def _is_pursued(problem: Problem, method: Choice) -> bool:
    """True if A is large or local and the way is ours to choose, unless NNLAD can take it as it is."""
    A, is_smooth = problem.A, problem.loss.is_smooth
    if not method.is_general:
        return False
    if not A.is_dense:
        return is_smooth or A.is_local or not problem.is_plain
    # Under another loss than least squares, each set of atoms that a search tries takes several fits.
    few = FEW_ATOMS if problem.loss.is_quadratic or problem.is_convex else FEW_ATOMS // 4
    return A.n > few and is_smooth and A.is_local


def _pursuit(problem: Problem, method: Choice) -> list[Stage]:
    has_room = problem.most_optional == problem.optional.sum()
    # The 1-norm is never pruned, unless a baseline would let it fit any y.
    if has_room and not (problem.prune and (problem.loss.is_smooth or len(problem.free))):
        return [Optimum(problem, **method.limit)]
    stages: list[Stage] = [Selection(problem, **method.limit)]
    if len(problem.free) or problem.background is not None or _can_read(problem):
        return stages  # beside a baseline the optimum fits any y, and a dense A has its own way to it
    A, k = problem.A, problem.k
    is_compressed = k is not None and 0 < k < A.m < A.n and not A.is_local
    if is_compressed and problem.loss.is_quadratic and problem.is_plain:
        stages += [Reserve(problem, NDRTP.name, **method.limit)] * (not problem.selects_atoms)
    stages += [Yardstick(problem, **method.limit)] * problem.loss.is_smooth
    stages += [Fallback(problem, **method.limit)] * (problem.k is None)
    return stages


def _can_read(problem: Problem) -> bool:
    """Whether the methods for a dense A can take over from those that go by products."""
    A = problem.A
    return not A.is_dense and A.m * A.n <= min(_MOST_READ, memory_limit() / 64) and not A.is_local


def _needs_no_method(problem: Problem, method: Choice, has_own_weights: bool) -> bool:
    """True if `Exchange` alone is best: no standard form states the problem, or it is as quick as one."""
    if not (method.is_general and problem.A.is_dense):
        return False
    if not problem.has_standard_form:
        return True
    if not problem.loss.is_smooth:
        is_bounded = problem.upper is not None or (problem.sum_to_one and problem.is_convex)
        return is_bounded or (problem.most_optional < problem.A.n and is_provable(problem))
    if problem.prune or (problem.is_plain and not has_own_weights):
        return False
    return problem.most_optional == problem.optional.sum() or (method.is_search and is_provable(problem))


class Planner(Caching):
    """Sorts the signals of a batch by their plan. Those that all signals share are made once."""

    def __init__(self, problem: Problem, method: Choice) -> None:
        check_combination(problem, method)
        self.problem, self.method = problem, method

    def for_signals(self, count: int, is_joint: bool) -> "Planner":
        """The planner of a call. It reads A if that costs less than the products, or is needed."""
        A = self.problem.A
        if A.is_dense:
            return self
        pays = self._gains_by_entries and (
            A.is_coherent or (count * _PRODUCTS_A_SIGNAL >= min(A.shape) and not sparse.issparse(A.matrix))
        )
        return self.on_entries() if is_joint or pays else self

    def to_retry(self, status: Array) -> Array:
        """The signals that products alone have left open, and that `on_entries` may yet explain."""
        if not self._gains_by_entries:
            return np.zeros(0, int)
        return np.flatnonzero((status == Status.STALLED) | (status == Status.NOT_SPARSE))

    @property
    def _gains_by_entries(self) -> bool:
        return self.method.is_general and _can_read(self.problem)

    def on_entries(self) -> "Planner":
        """The planner for A as an array."""
        return self.derived(
            Planner, lambda: Planner(replace(self.problem, A=self.problem.A.as_dense), self.method)
        )

    def usual_plan(self, knows_noise: bool = False, has_own_weights: bool = False) -> Plan:
        """That of a signal without gaps, or if each has its own, one that costs as much."""
        weights = self.problem.weights
        measurements = np.array([self.problem.A.m if weights is None else np.count_nonzero(weights)])
        prunes = bool(self.prunes(measurements, knows_noise)[0])
        return self._shared(prunes, has_own_weights and self._takes_weights(prunes))

    def plans(self, batch: Batch) -> Iterator[tuple[Array, Batch, Plan]]:
        """Groups of signals, each with their numbers. A signal's plan is the one it would get by itself."""
        if batch.W is None:
            yield np.arange(len(batch)), batch, self.usual_plan(batch.noise is not None)
            return
        W = self.problem.weights_of(batch)
        assert W is not None
        measurements = np.full(len(W), W.shape[1]) if W.min(initial=1) > 0 else np.count_nonzero(W, axis=1)
        prunes, has_own = self.prunes(measurements, batch.noise is not None), (batch.W != 1).any(axis=1)
        if not has_own.all():
            rows = np.flatnonzero(~has_own)
            yield rows, replace(batch[rows], W=None), self.usual_plan(batch.noise is not None)
        for pruning in (False, True):
            rows = np.flatnonzero(has_own & (prunes == pruning))
            if len(rows) and self._takes_weights(pruning):
                yield rows, batch if len(rows) == len(batch) else batch[rows], self._shared(pruning, True)
                continue
            for group, weights in batch.by_weights(rows):  # a method needs a matrix for each pattern
                assert weights is not None
                own = plan(self.problem.reweighted(weights).pruning(pruning), self.method, False)
                own.stages_for()[0].prepare(len(group))
                yield group, replace(batch[group], W=None), own

    def prunes(self, measurements: Array, knows_noise: bool) -> Array:
        """For signals with so many measurements, whether their number of atoms is to be chosen."""
        problem, asked = self.problem, self.problem.prune
        if asked is None and problem.k is None and not problem.penalties:
            # Unless they are few, atoms everywhere could replace a fitted background.
            is_wide = measurements < problem.A.n * (1 if problem.background is None else 2)
            asked = self.method.prunes_by_default(problem.A, is_wide, knows_noise)
        return np.zeros(len(measurements), bool) | (False if asked is None else asked)

    def _takes_weights(self, prunes: bool) -> bool:
        def decide() -> bool:
            problem = self.problem.pruning(prunes)
            return (
                self.method.needs_given_problem
                or _is_pursued(problem, self.method)
                or _needs_no_method(problem, self.method, True)
            )

        return self.derived(prunes, decide)

    def _shared(self, prunes: bool, has_own_weights: bool) -> Plan:
        return self.derived(
            (prunes, has_own_weights),
            lambda: plan(self.problem.pruning(prunes), self.method, has_own_weights),
        )
