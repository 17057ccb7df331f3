"""The combinations of options that the plan cannot serve. Each is refused by name, before any work."""

from unrolled.core.errors import InputError, option
from unrolled.core.methods import Needs
from unrolled.solvers.problem import AUTO, Problem
from unrolled.solvers.registry import Choice, refuse


def check_combination(problem: Problem, method: Choice) -> None:
    if method.options:
        method.check_options()
    if problem.sum_to_one and problem.k == 0:
        raise InputError(f"k is 0, but x cannot sum to one without a nonzero. Raise {option('k')}.")
    spelled = _options_in_use(problem)
    _check_options(problem, spelled)
    for name in spelled:
        _check_method(problem, method, name, spelled[name])
    if not problem.can_sum_to_one():
        limits = option("upper") + ("" if problem.k is None else f" and {option('k')}")
        raise InputError(
            f"{option('sum_to_one')} cannot be met: within {limits}, "
            f"x sums to {problem.largest_sum:.6g} at most."
        )
    if problem.loss.is_for_counts and not problem.A.is_nonnegative:
        held = f"{problem.A.array.min():g}" if problem.A.is_dense else "negative entries"
        raise InputError(f"{spelled['loss']} takes A x for mean counts, but A holds {held}.")


def check_noise(problem: Problem) -> None:
    if problem.loss.is_for_counts:
        refuse(
            option("loss", problem.loss.name), option("noise"), "counts have their own noise", "Leave it out"
        )


def check_joint(problem: Problem, method: Choice, knows_background: bool) -> None:
    joint = option("joint", True)
    if method.record is None:
        refuse(joint, "a network", "that needs all the atoms", f"Use {option('method', 'auto')}")
    if problem.loss.is_robust:
        loss = option("loss", problem.loss.name)
        refuse(joint, loss, "outliers would pass for atoms", "Give them a weight of zero")
    if problem.smooth:
        refuse(joint, option("smooth"), "the shared atoms are not neighbours", "Leave one of them out")
    if knows_background and problem.loss.is_for_counts:
        known = f"{option('loss', problem.loss.name)} and a known {option('background')}"
        refuse(joint, known, "it compares A x alone", "Give A an atom for it, and keep that")


def _options_in_use(problem: Problem) -> dict[str, str]:
    """Those that not every method can serve, each as a message spells it."""
    loss = problem.loss
    spelled = {"loss": option("loss", loss.name)} if loss.is_smooth and not loss.is_quadratic else {}
    in_use = {"upper": problem.upper is not None, "free": len(problem.free)}
    spelled |= {name: option(name) for name, is_used in in_use.items() if is_used}
    if problem.background is not None and "free" in spelled:
        spelled["free"] = option("background" if len(problem.free) == problem.background.shape[1] else "free")
    return spelled | {
        name: option(name, AUTO if value == AUTO else None) for name, value in problem.penalties.items()
    }


def _check_options(problem: Problem, spelled: dict[str, str]) -> None:
    count = problem.A.n - len(problem.free)
    if problem.ridge == problem.smooth == AUTO:
        refuse(spelled["ridge"], spelled["smooth"], "one rule cannot choose two numbers", "Give one a number")
    for name in problem.penalties:
        if not problem.loss.is_smooth:
            loss = option("loss", problem.loss.name)
            refuse(spelled[name], loss, "that is no linear program", "Leave one of them out")
        needed = 3 if name == "smooth" else 1
        if count < needed:
            raise InputError(
                f"{spelled[name]} needs {needed} or more atoms that are not free, but has {count}."
            )
    if problem.loss.is_for_counts and problem.background is not None:
        for name in ["sum_to_one"] * problem.sum_to_one + list(problem.penalties):
            fitted = f"{spelled['loss']} and a fitted {option('background')}"
            refuse(option(name), fitted, "it would hold the background too", "Give the background's value")
    if problem.prune and not problem.loss.is_smooth:
        loss, way_out = option("loss", problem.loss.name), f"Pass {option('k')}"
        refuse(option("prune", True), loss, "no criterion weighs atoms against that loss", way_out)
    if problem.loss.is_for_counts and len(problem.free):
        way_out = f"For a background that is never pruned, use {option('keep')}"
        refuse(spelled["free"], spelled["loss"], "a mean count could turn negative", way_out)
    if problem.sum_to_one and not count:
        refuse(spelled["free"], option("sum_to_one"), "no atom is left to sum", "Free fewer atoms")


def _check_method(problem: Problem, method: Choice, name: str, spelled: str) -> None:
    record, auto = method.record, f"Use {option('method', 'auto')}"
    title = "a network" if record is None else option("method", record.name)
    if method.needs_given_problem:
        if name != "loss" and spelled != option("background"):
            refuse(spelled, "this network", "it has not learned that", auto)
        return
    needs_program = name in ("loss", "upper", problem.auto_penalty) or not problem.loss.is_smooth
    if method.is_general and (name != "loss" or method.is_search):
        return
    if name == "upper" and method.is_search and problem.loss.is_smooth:
        return
    if needs_program:
        refuse(spelled, title, "that solves another problem", auto)
    # Projecting out free atoms keeps the noise and the sum of x. Rows for a penalty keep neither.
    has_bound = record is None or bool({*record.required} - {"k"})
    if (record is not None and Needs.NONNEGATIVE in record.needs) or (has_bound and name != "free"):
        refuse(spelled, title, "that needs A and y as they are", auto)
