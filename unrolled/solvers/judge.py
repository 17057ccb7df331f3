"""The verdict on a fit: the only place in `solve` that says converged.

It looks at the problem, at x and at the stage's evidence, and never at which method ran. The problem and the
batch have no units. What speaks for a sparse fit is weighed in `evidence.py`.
"""

import math

import numpy as np

from unrolled.core import verdict
from unrolled.core.arrays import Array
from unrolled.core.result import Status, statuses
from unrolled.solvers.evidence import (
    by_geometry,
    geometry_of,
    has_spare_rows,
    is_only_fit,
    is_short_of_exact,
    looks_like_noise,
    measured_atoms,
    meets_stated_noise,
)
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.stage import allowance
from unrolled.solvers.taming import tamed

_BY_ENDING = np.array(
    [Status.STALLED, Status.STALLED, Status.NOT_SPARSE, Status.MAX_ITER, Status.DIVERGED], object
)
# That of a finite x which is the only optimum, or the best of all subsets, and within any stated noise.
OF_PROVEN_FIT = Status.CONVERGED


def judge(problem: Problem, batch: Batch, fit: Fit) -> Array:
    """The status of each signal."""
    left = problem.distance(fit.cost)
    is_exact = left <= batch.tol
    if problem.is_convex:
        is_sound = is_exact | fit.is_proven
        is_sound |= _is_optimal(problem, batch, fit, ~is_sound & (fit.ending == Ending.AT_REST))
        is_exact = is_sound & (left <= max(batch.tol, verdict.LARGEST_DUST))  # or as near as a solver gets
        if not problem.accepts_any_optimum and is_exact.any():
            is_sound &= ~is_exact | is_only_fit(problem, batch, fit, is_exact, problem.moving(batch, fit.X))
    else:
        sizes = problem.moving(batch, fit.X)
        is_exact |= (fit.is_proven | fit.ignores_outliers) & (left <= verdict.LARGEST_DUST)
        is_sound = is_only_fit(problem, batch, fit, is_exact, sizes) | (fit.is_trusted & ~is_exact)
        is_open = ~is_exact & ~is_sound
        is_sound |= _is_sound_search(problem, batch, fit, is_open & has_spare_rows(problem, batch, sizes))
        if problem.k is not None:
            is_sound &= (sizes if problem.upper is None else problem.used(fit.X)) <= problem.k
    is_feasible = _is_feasible(problem, batch, fit)
    is_sound &= is_feasible & ~_is_contradicted(problem, batch, fit)
    status = statuses(len(batch), Status.CONVERGED)
    if not is_sound.all():
        is_one_of_many = is_exact & is_feasible & (fit.ending == Ending.AT_REST) & (problem.k is None)
        status[~is_sound] = _BY_ENDING[np.where(is_one_of_many, Ending.FOUND_NOTHING, fit.ending)[~is_sound]]
        status[~is_sound & fit.is_unsuited] = Status.UNSUITABLE
    return status


def _is_feasible(problem: Problem, batch: Batch, fit: Fit) -> Array:
    """Whether x is finite in the caller's units, and meets the bounds and the sum."""
    X, total, is_feasible = fit.X, problem.total(batch), np.isfinite(fit.cost)
    largest = float(np.finfo(batch.dtype).max)
    if not math.sqrt(np.vdot(X, X)) / largest <= total.min():
        is_feasible &= np.abs(X).max(axis=1) / largest <= total
    if problem.upper is not None:
        is_feasible &= (problem.bounds(batch) * (1 + verdict.LARGEST_DUST) >= X).all(axis=1)
    if problem.sum_to_one:
        is_feasible &= np.abs(X @ problem.nonnegative / total - 1) <= verdict.SUM_MISSED
    if problem.loss.is_for_counts:
        is_feasible &= ~problem.loss.is_impossible(batch.Y, problem.mean(batch, X)).any(axis=1)
    return is_feasible


def _is_contradicted(problem: Problem, batch: Batch, fit: Fit) -> Array:
    """Even the best fit has failed if it leaves far more than the stated noise, or sees only an outlier."""
    loss = problem.loss
    if loss.is_robust:
        return verdict.is_drowned(loss.whiten(batch.Y, batch.W), loss.whiten(fit.R, batch.W))
    if batch.noise is None or loss.is_for_counts:
        return np.zeros(len(batch), bool)
    return (problem.distance(fit.misfit) > verdict.FAR_ABOVE_NOISE * allowance(batch)) & ~fit.ignores_outliers


def _is_optimal(problem: Problem, batch: Batch, fit: Fit, is_open: Array) -> Array:
    """Whether no atom that can move lowers the cost, beyond a tiny share of the residual and rounding."""
    is_optimal = is_open & problem.loss.is_smooth
    if not is_optimal.any():
        return is_optimal
    rows = slice(None) if is_open.all() else np.flatnonzero(is_open)
    batch, X, R, cost = batch[rows], fit.X[rows], fit.R[rows], fit.cost[rows]
    batch.strengths = batch.strengths if fit.strengths is None else fit.strengths[rows]
    loss, lengths = problem.loss.weighted(batch.W), problem.lengths(batch)
    if loss.is_quadratic:
        slopes = problem.descent(batch, X, -R)
    else:
        fitted = problem.mean(batch, X)
        slopes = problem.descent(batch, X, loss.gradient(batch.Y, fitted))
        lengths = problem.A.weighted_norms((1 if batch.W is None else batch.W) / loss.variance(fitted))
    if problem.penalties:
        lengths = lengths + np.sqrt(batch.strengths.sum(axis=1, keepdims=True))
    slack = verdict.OPTIMAL_COSINE * problem.distance(cost) + max(batch.tol, verdict.EXACT_IN_DOUBLE)
    allowed = slack[:, None] * lengths
    can_fall = (X != 0) | ~problem.nonnegative if len(problem.free) else X != 0
    can_rise = True if problem.upper is None else problem.bounds(batch) > X
    if problem.sum_to_one:  # one atom can then rise only as another falls
        summed = problem.nonnegative
        level = np.where(summed & can_fall, slopes + allowed, np.inf).min(axis=1, keepdims=True)
        slopes = slopes - summed * np.where(np.isfinite(level), level, 0)
    is_off = (can_rise & (slopes > allowed)) | (can_fall & (slopes < -2 * allowed))
    if is_off.any():
        is_optimal[rows] = ~is_off.any(axis=1)
    return is_optimal


def _is_sound_search(problem: Problem, batch: Batch, fit: Fit, is_open: Array) -> Array:
    """A search comes to rest on noisy data, but also when it has failed. So a residual needs evidence."""
    if not is_open.any():
        return is_open
    is_stated = meets_stated_noise(problem, batch, fit, is_open & ~fit.ignores_outliers)
    is_open, is_sound = is_open & ~is_short_of_exact(problem, batch, fit), np.zeros(len(batch), bool)
    if problem.loss.is_for_counts:
        is_stated &= is_open
    is_robust = (fit.ignores_outliers | problem.loss.is_robust) & (fit.ending == Ending.AT_REST)
    if is_robust.any():
        is_sound |= is_open & is_robust & verdict.left_only_outliers(fit.X, fit.R, batch.tol)
        batch, fit = tamed(problem, batch, fit)
    is_open &= ~fit.ignores_outliers
    is_at_rest = is_open & (fit.ending == Ending.AT_REST)
    is_noise = (
        looks_like_noise(problem, batch, fit, is_at_rest & ~(is_sound | is_stated | fit.is_proven))
        | is_stated
    )
    if problem.k is None and is_noise.any() and geometry_of(measured_atoms(problem)).energies is not None:
        is_noise = by_geometry(
            problem, batch, fit, is_noise, lambda own, *fitted: own.beats_dense(*fitted[:3])
        )
    is_sound |= is_noise | (is_at_rest & fit.is_proven)
    may_be_optimal = fit.ending <= Ending.UNSETTLED
    if problem.sum_to_one:  # the sum does the work of sparsity, so an optimum with few atoms needs no search
        may_be_optimal |= 2 * problem.moving(batch, fit.X) <= np.count_nonzero(batch.Y, axis=1)
    return is_sound | _is_optimal(problem, batch, fit, is_open & ~is_sound & may_be_optimal)
