"""Least squares for one small signal, as a loop over pixels or voxels asks for it.

The answer is the driver's, without the handling of batches, which costs fifty times as much. Wherever an
argument is unusual or a fit would need weighing, the answer is None, and the driver runs after all.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum, dnrm2

from unrolled.core.arrays import Array
from unrolled.core.checks import as_positive
from unrolled.core.result import Result
from unrolled.core.verdict import EXACT_IN_DOUBLE, EXACT_IN_SINGLE, LARGEST_DUST, dust_levels, noise_allowance
from unrolled.kernels.pursuit import seconds_by_householder
from unrolled.solvers.convex.small import SmallSquares
from unrolled.solvers.convex.stages import Exchange
from unrolled.solvers.judge import OF_PROVEN_FIT
from unrolled.solvers.methods.least_squares import NNLS
from unrolled.solvers.methods.subsets import Swap
from unrolled.solvers.setting import Setting

_SECONDS_A_BATCH = 5e-4
_DOUBLE = np.dtype(np.float64)


def one_signal(setting: Setting, tol: float | None) -> "OneSignal | None":
    """None unless the problem is small, and has only one optimum for any y."""
    problem, method, plan = setting.planner.problem, setting.planner.method, setting.planner.usual_plan()
    (m, n), is_ours = problem.A.shape, method.is_general and not method.limit
    if not (is_ours and setting.layout.is_plain and problem.A.is_dense and problem.loss.is_quadratic):
        return None
    if problem.auto_penalty or plan.units.problem.prune or type(plan.stages[0]) not in (NNLS, Swap, Exchange):
        return None
    if (
        problem.k == 0
        or len(problem.keep)
        or seconds_by_householder(m + n * len(problem.penalties), n) > _SECONDS_A_BATCH
    ):
        return None
    found = OneSignal(setting, tol)
    return found if found.squares.is_determined else None


class OneSignal:
    def __init__(self, setting: Setting, tol: float | None) -> None:
        planner, problem = setting.planner, setting.planner.problem
        self.problem, self.squares, stage = problem, SmallSquares(problem), planner.usual_plan().stages[0]
        self.name = stage.program.minimiser.name if isinstance(stage, Exchange) else stage.name  # type: ignore[attr-defined]
        self.takes_start = not isinstance(stage, Exchange)
        self.counts_steps = not (isinstance(stage, Swap) and stage.tries_all)
        self.noise_prunes = bool(planner.prunes(np.array([problem.A.m]), knows_noise=True)[0])
        self.allowance = float(noise_allowance(np.array(1.0), problem.A.m))
        names, free = setting.axes[1].labels, tuple(problem.free.tolist())
        self.blank = vars(Result(None, None, None, OF_PROVEN_FIT, "", atom_names=names, _free=free))
        self.is_single = setting.layout.is_single
        tols = [EXACT_IN_SINGLE if self.is_single else EXACT_IN_DOUBLE, EXACT_IN_SINGLE]
        tols = tols if tol is None else [as_positive(tol, "tol", or_zero=True)] * 2
        self.dust = dust_levels(np.array(tols), problem.A.m).tolist()  # for float64 and for float32 signals

    def solve(
        self, y: Array, weights: Any, has_gaps: bool, background: Any, noise: Any, x0: Any
    ) -> Result | None:
        """The arguments are those of `Solver.solve`, of which only y is known to be a vector."""
        m = self.squares.m
        if len(y) != m or not (weights is None or _is_vector(weights, m)):
            return None
        if not (x0 is None or _is_vector(x0, self.squares.n)):
            return None
        is_rounded = False
        if y.dtype is not _DOUBLE:
            if y.dtype.kind not in "iu" and y.dtype != np.float32:
                return None
            is_rounded, y = y.dtype.kind == "f", y.astype(np.float64)
        if background is not None:
            if not (_is_number(background) or _is_vector(background, m)):
                return None
            y = y - background
        if has_gaps and math.isnan(dasum(y)):
            gaps, y, weights = np.isnan(y), y.copy(), np.ones(len(y)) if weights is None else weights.copy()
            y[gaps] = weights[gaps] = 0
        found = self._fit(y, weights, noise, x0, self.dust[is_rounded])
        if found is None:
            return None
        x, steps, name = found
        if is_rounded and self.is_single:
            x = x.astype(np.float32)
        residual = y - self.problem.A.array.dot(x)
        for each in (weights, self.problem.weights):
            if each is not None and np.count_nonzero(each) < len(each):
                residual[each == 0] = 0
        result = object.__new__(Result)  # a frozen class takes a fifth of the call to fill field by field
        vars(result).update(self.blank, x=x, residual_norm=dnrm2(residual), iterations=steps, method=name)
        return result

    def _fit(
        self, y: Array, weights: Array | None, noise: Any, x0: Array | None, dust: float
    ) -> tuple[Array, int, str] | None:
        """x, with the steps and the method that the driver would report."""
        squares, k = self.squares, self.problem.k
        if (weights is not None and k is not None) or not (posed := squares.posed(y, weights)):
            return None
        B, y, size = posed
        z = squares.optimum(B, y, size, dust)
        if z is None:
            return None
        steps = used = int(np.count_nonzero(z))
        name = self.name
        if x0 is not None and self.takes_start and weights is None:
            steps -= int(np.count_nonzero(z[: len(x0)][x0 > 0]))
        if noise is not None:
            is_simple = self.problem.is_plain and weights is self.problem.weights is None
            if not (is_simple and _is_number(noise) and noise > max(dust, LARGEST_DUST) * size):
                return None
            name = Swap.name if self.noise_prunes else name
        if noise is not None and self.noise_prunes:
            z = squares.best_subset(y, noise)
        elif k is not None and used > k:  # if more atoms fit y exactly, the judge doubts the best k
            z = (
                squares.best_subset(y, None)
                if name == Swap.name and dnrm2(y - B.dot(z)) > dust * size
                else None
            )
        if z is None or (noise is not None and dnrm2(y - B.dot(z)) > self.allowance * noise):
            return None
        return squares.amounts(z), steps * self.counts_steps, name


def _is_vector(value: Any, size: int) -> bool:
    """Of finite doubles."""
    is_array = type(value) is np.ndarray and value.dtype is _DOUBLE
    return is_array and value.shape == (size,) and math.isfinite(dasum(value))


def _is_number(value: Any) -> bool:
    return type(value) in (float, int, np.float64) and math.isfinite(value)
