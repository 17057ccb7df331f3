"""One block of signals, from the caller's units through its stages and the verdict, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from unrolled.core.arrays import Array, without_rounded_zeros
from unrolled.core.batch import unanswered
from unrolled.core.errors import InputError, option
from unrolled.core.result import Result, Status
from unrolled.solvers.criterion import extended_bic
from unrolled.solvers.evidence import has_spare_rows
from unrolled.solvers.judge import judge
from unrolled.solvers.plan import Plan, Planner
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.stage import Stage
from unrolled.solvers.tidy import drop_dust, settle_ties


def answer(planner: Planner, batch: Batch) -> Result:
    """A result with one row a signal. Those that are not finite never reach a stage."""
    result = _attempt(planner, batch)
    rows = planner.to_retry(result.status)
    return overwritten(result, rows, _attempt(planner.on_entries(), batch[rows])) if len(rows) else result


def _attempt(planner: Planner, batch: Batch) -> Result:
    problem = planner.problem
    if problem.loss.is_for_counts and (batch.Y < 0).any():
        batch = replace(batch, Y=without_rounded_zeros(batch.Y, batch.dtype is np.float32))
    valid = _valid_signals(problem, batch)
    groups = planner.plans(batch if len(valid) == len(batch) else batch[valid]) if len(valid) else ()
    parts = [(valid[rows], _follow(plan, part)) for rows, part, plan in groups]
    if len(parts) == 1 and len(valid) == len(batch):
        return parts[0][1]
    result = unanswered(len(batch), problem.A.n, batch.dtype, problem.auto_penalty)
    for rows, part in parts:
        result = overwritten(result, rows, part)
    return result


def overwritten(result: Result, rows: Array | slice, part: Result) -> Result:
    """The result with these rows taken from `part`, in place."""
    for name in ("x", "residual_norm", "iterations", "status", "ridge", "smooth"):
        if getattr(result, name) is not None:
            getattr(result, name)[rows] = getattr(part, name)
    return replace(result, method=joined(result.method, part.method))


def joined(*methods: str) -> str:
    """The names of all that ran, each once, in the order that they first did."""
    return "+".join(dict.fromkeys(name for names in methods for name in names.split("+") if name))


def _valid_signals(problem: Problem, batch: Batch) -> Array:
    Y, W = batch.Y, problem.weights_of(batch)
    is_valid: Any = (
        np.ones(len(Y), bool) if batch.W is None or W is None or W.min(initial=1) > 0 else W.any(axis=1)
    )
    if not np.isfinite(Y).all():
        is_valid &= (np.isfinite(Y) | (False if W is None else W == 0)).all(axis=1)
    if problem.loss.is_for_counts:
        negative = Y[(Y < 0) & is_valid[:, None] & (True if W is None else W > 0)]
        if len(negative):
            raise InputError(
                f"{option('loss', problem.loss.name)} needs counts, but y holds {negative[0]:g}."
            )
    return np.flatnonzero(is_valid)


def _follow(plan: Plan, given: Batch) -> Result:
    problem, batch = plan.units.problem, plan.units.remove(given)
    first, *later = plan.stages_for(batch.start is not None)
    best = _run(plan, first, batch, None)
    status = judge(problem, batch, best)
    for stage in later:
        rows = np.flatnonzero(stage.is_needed(batch, best, status))
        if len(rows):
            fit, status[rows] = _contest(plan, stage, batch[rows], best[rows])
            best[rows], best.methods = fit, fit.methods
    settle_ties(problem, batch, best.X, lacks_rows=problem.A.m < given.Y.shape[1])
    x, residual_norm = plan.units.restore(given, batch, best)
    return Result(
        x,
        residual_norm,
        best.iterations,
        status,
        joined(*best.methods),
        **plan.units.chosen_strength(batch, best),
    )


def _contest(plan: Plan, stage: Stage, batch: Batch, best: Fit) -> tuple[Fit, Array]:
    """The better of the best fit so far and this stage's, with its status in the light of both."""
    problem, rival = plan.units.problem, _run(plan, stage, batch, best)
    rival.learn_from(best)
    best.learn_from(rival)
    status = judge(problem, batch, rival)
    wins = status == Status.CONVERGED
    if not stage.is_challenger:
        wins |= stage.is_last_resort | (_score(problem, batch, rival) < _score(problem, batch, best))
    counts = wins | (not stage.is_challenger)
    rival.iterations = best.iterations = best.iterations + rival.iterations * counts
    rival.methods = best.methods + rival.methods * bool(counts.any())
    if not wins.all():
        rival[~wins], status[~wins] = best[~wins], judge(problem, batch[~wins], best[~wins])
    return rival, status


def _score(problem: Problem, batch: Batch, fit: Fit) -> Array:
    """Of two fits that are not converged, the one with the lower score is kept."""
    if problem.k is not None and not problem.prune:
        return fit.cost
    score = extended_bic(fit.cost, problem.used(fit.X), problem.A.shape, batch.tol)
    return np.where(has_spare_rows(problem, batch, problem.moving(batch, fit.X)), score, np.inf)


def _run(plan: Plan, stage: Stage, batch: Batch, best: Fit | None) -> Fit:
    fit = stage(batch, best).completed()
    if plan.is_own_choice:
        fit.ending[fit.ending >= Ending.OUT_OF_STEPS], fit.is_unsuited[:] = Ending.UNSETTLED, False
    drop_dust(plan.units.problem, batch, fit)
    return fit
