"""The 1-norm loss on a large A: a linear program on a few atoms, which grows by those that would lower it."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import sparse

from unrolled.core.arrays import Array, nonzero
from unrolled.kernels.active_set import DUST, UNLIMITED
from unrolled.solvers.convex.pursuit import Pursuit
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch

_ROUNDS, _REWEIGHTINGS = 60, 12
_HIGHS_TOLERANCE, _HIGHS_RANGE, _VIOLATED = 1e-9, 1e4, 1e-7


class GrowingProgram:
    """Column generation (Dantzig and Wolfe, 1960). HiGHS solves the dual, which has a row for each atom."""

    name = "nnlad_lp"

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, self.rounds = problem, _ROUNDS if budget == UNLIMITED else budget

    def __call__(self, batch: Batch, upper: Array, X: Array, roughly: bool) -> tuple[Array, Array]:
        assert batch.W is not None
        steps, is_optimal = np.zeros(len(X), int), np.zeros(len(X), bool)
        for row, (y, w) in enumerate(zip(batch.Y, batch.W, strict=True)):
            atoms = self._propose(y, w, upper[row], X[row])
            steps[row], is_optimal[row] = self._grow(y, w, upper[row], X[row], atoms)
        return steps, is_optimal

    def _propose(self, y: Array, w: Array, upper: Array, x: Array) -> Array:
        """The atoms of reweighted least squares, which comes near the optimum at a small cost."""
        problem, used = self.problem, [np.flatnonzero(x), self.problem.free]
        for step in range(_REWEIGHTINGS):
            misses = w * np.abs(y - problem.A.forward(x[None])[0])
            floor = max(np.median(misses[w > 0]) * 0.7**step, 1e-6 * misses.max()) or 1.0
            signal = Batch(y[None], 0.0, W=(w**2 / np.maximum(misses, floor))[None])
            Pursuit(problem, signal, upper, x, problem.sum_to_one).run(3)
            used = [*used[:2], *used[2:][-1:], np.flatnonzero(x)]
        return np.unique(np.concatenate(used))

    def _grow(self, y: Array, w: Array, upper: Array, x: Array, atoms: Array) -> tuple[int, bool]:
        problem, A = self.problem, self.problem.A
        lengths = nonzero(A.weighted_norms(w[None] ** 2)[0])
        size = usual_size(w * y)
        total = x @ problem.nonnegative / size
        for step in range(1, self.rounds + 1):
            atoms = atoms if len(atoms) else np.zeros(1, int)
            B = sparse.csr_array(A.sparse_columns(atoms).T * w / lengths[atoms, None])
            shares = problem.sum_to_one * problem.nonnegative / lengths
            bounds = upper[atoms] * lengths[atoms] / size
            amounts, signs, level, loss, _ = by_highs(
                B, w * y / size, bounds, problem.nonnegative[atoms], shares[atoms], total
            )
            if amounts is None:
                return step, False
            x[:] = 0
            x[atoms] = np.minimum(amounts * (np.abs(amounts) > DUST) * size / lengths[atoms], upper[atoms])
            np.maximum(x, 0, out=x, where=problem.nonnegative)
            gains = (A.adjoint((w * signs)[None])[0] / lengths + level * shares) * (upper > 0)
            gains[atoms] = 0
            newcomers = np.flatnonzero(gains > _VIOLATED)
            if not len(newcomers) or loss <= _HIGHS_TOLERANCE:
                return step, True
            atoms = np.union1d(atoms, newcomers[np.argsort(-gains[newcomers])[: len(atoms) + 16]])
        return self.rounds, False


def usual_size(y: Array) -> float:
    """The unit in which a linear program's absolute tolerances hold. An outlier must not set it."""
    return max(np.median(np.abs(y)), np.abs(y).max() / _HIGHS_RANGE) or 1.0


class _Answer(NamedTuple):
    """x, or None if HiGHS has failed, with the residual's signs and the sum's multiplier."""

    x: Array | None
    signs: Any
    level: float
    loss: float
    steps: int


def by_highs(
    B: sparse.csr_array,
    y: Array,
    upper: Array,
    nonnegative: Array,
    shares: Array,
    total: float,
    budget: int = UNLIMITED,
) -> _Answer:
    """argmin |y - B'x|_1 with shares @ x = total, unless the shares are zero."""
    bounded = np.flatnonzero(np.isfinite(upper))
    slacks = -sparse.eye_array(len(upper), format="csc")[:, bounded]
    rows = sparse.hstack([B, sparse.csr_array(shares[:, None]), slacks], "csr")
    level = (-np.inf, np.inf) if shares.any() else (0, 0)
    answer = scipy.optimize.linprog(
        np.concatenate([-y, [-total], upper[bounded]]),
        rows[nonnegative],
        np.zeros(np.count_nonzero(nonnegative)),
        rows[~nonnegative],
        np.zeros(np.count_nonzero(~nonnegative)),
        np.vstack([np.tile([-1.0, 1.0], (len(y), 1)), level, np.tile([0, np.inf], (len(bounded), 1))]),
        options=dict.fromkeys(
            ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), _HIGHS_TOLERANCE
        )
        | {"presolve": False}
        | ({} if budget == UNLIMITED else {"maxiter": budget}),
    )
    if not answer.success:
        return _Answer(None, None, 0.0, np.inf, answer.nit)
    x = np.zeros(len(upper))
    x[nonnegative], x[~nonnegative] = -answer.ineqlin.marginals, -answer.eqlin.marginals
    return _Answer(x, answer.x[: len(y)], answer.x[len(y)], -answer.fun, answer.nit)
