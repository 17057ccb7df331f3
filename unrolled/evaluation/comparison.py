"""Learned against analytic stepsizes against classical solvers, on the same test signals."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from unrolled.core.arrays import Matrix
from unrolled.core.errors import InputError
from unrolled.core.methods import METHODS, Method
from unrolled.core.metrics import error_db
from unrolled.core.spectrum import sharing_svd
from unrolled.core.stepsizes import RULES
from unrolled.core.tuning import TUNING_SIGNALS
from unrolled.data import Problem, RecordedProblem, Signals
from unrolled.evaluation.contenders import Classic, Contender, Model, Oracle, Solve, network_on
from unrolled.evaluation.measures import Score
from unrolled.evaluation.report import Comparison, summary
from unrolled.evaluation.settings import EvaluationSettings
from unrolled.evaluation.tables import Record
from unrolled.evaluation.threshold_curve import threshold_curve
from unrolled.evaluation.verdict import best
from unrolled.nn.network import Network
from unrolled.nn.networks.learned_threshold import LearnedThresholding
from unrolled.nn.tuning import tuned_rule

_ALL_THREADS = {"threads": None}  # as torch has


class _Row(NamedTuple):
    label: str
    kind: str
    contender: Contender
    method: Method | None = None

    def score(self, A: Matrix, signals: Signals, settings: EvaluationSettings, timed: bool = True) -> Score:
        run = self.contender.bound_to(A)
        if timed and self.contender.is_cold:  # fewer signals might not need the same compiled code
            run(signals)
        return Score(self.label, self.kind, A, signals, run(signals), settings.tolerance, method=self.method)


def compare(problem: Problem, networks: Mapping[str, Network], settings: EvaluationSettings) -> Comparison:
    """Compare networks, by label, with the analytic stepsize rules and with classical solvers.

    The first network is the one under study. The rules run the iteration of the first that has any, at its
    depth. Everything runs on the test stream of ``problem.unseen()``: on a new matrix, unless it is your own.
    If a network is not `transferable`, all stay on the problem's own matrix, with its test signals.
    """
    fixed = [network.name for network in networks.values() if not network.transferable]
    unseen = problem if fixed else problem.unseen()
    test = unseen.draw("test", 0, settings.signals)

    given = {label: network_on(network, unseen.A) for label, network in networks.items()}
    studied, rules = next(iter(given.values())), _rule_networks(given.values(), unseen)
    if repeated := given.keys() & rules.keys():
        raise InputError(f"The label {min(repeated)!r} is that of a rule's row. Give the network another.")
    layered = given | rules
    rows = [
        _Row(label, "rule" if label in rules else "network", Model(network.name, network=network))
        for label, network in layered.items()
    ]
    if settings.solve:
        rows.append(_Row("solve", "solve", _prepared(Solve("auto", _ALL_THREADS))))
    scores = [row.score(unseen.A, test, settings) for row in rows]
    with sharing_svd(unseen.A) if settings.classical else nullcontext():
        for name in settings.classical:
            reference = _Row(f"classic.{name}", "classical", _prepared(Classic(name)), METHODS[name])
            scores.append(reference.score(unseen.A, test.first(settings.classical_signals), settings))
    if unseen.spec.noisy or unseen.spec.measurements is not None:
        scores.append(_Row("oracle", "oracle", Oracle("oracle")).score(unseen.A, test, settings))

    shown = {*given, "rule: paper", "solve"}
    if rules:
        shown.add(best(score for score in scores if score.kind == "rule").label)
    curves = [row for row in rows if row.label in shown]
    for name in filter(_is_quick_to_fail, settings.classical):
        curves.append(_Row(f"solve({name})", "solve", _prepared(Solve(name, _ALL_THREADS))))
    return Comparison(
        setting=_describe(problem, fixed),
        scores=scores,
        error_by_layer=[
            {"method": label, "layer": layer, "mean_db": error}
            for label, network in layered.items()
            for layer, error in enumerate(_db_by_layer(network, test, settings.overrun), start=1)
        ],
        schedule=[record for label, network in layered.items() for record in _schedule(label, network)],
        success_by_k=[
            {"k": k, **summary(row.score(unseen.A, signals, settings, timed=False))}
            for k, signals in _by_k(unseen, test, settings)
            for row in curves
        ],
        threshold=threshold_curve(studied.threshold, test.x)
        if isinstance(studied, LearnedThresholding)
        else [],
        examples=settings.examples,
        shape=unseen.spec.shape,
    )


def check_baselines(problem: Problem, settings: EvaluationSettings) -> None:
    """Refuse now a reference that cannot serve this problem. One iteration shows whether it can."""
    for name in settings.classical:
        baseline, method = _prepared(Classic(name)), METHODS[name]
        try:
            method.check_matrix(problem.A, {})
            if "max_iter" in method.arguments:
                baseline.bound_to(problem.A)(problem.draw("validation", 0, 1), max_iter=1)
        except InputError as error:
            raise InputError(f"evaluation.classical holds {name}, which cannot run here: {error}") from error


def _db_by_layer(network: Network, signals: Signals, overrun: int) -> list[float]:
    """The mean error after each layer, and after `overrun` more."""
    iterates = network.iterates(signals.y, signals.k, network.depth + overrun)
    return [float(error_db(x.cpu().double().numpy(), signals.x).mean()) for x in iterates]


def _prepared(contender: Contender) -> Contender:
    contender.prepare("evaluation.classical")
    return contender


def _is_quick_to_fail(name: str) -> bool:
    """Whether a method's fast form can run at every k of the curve. Newton steps end soon either way."""
    method = METHODS[name]
    return method.fast is not None and method.rules is not None and method.rules.is_newton


def _rule_networks(networks: Iterable[Network], problem: Problem) -> dict[str, Network]:
    """The iteration of the first network that has analytic rules, at its depth, under each of them.

    "tuned" sees validation signals measured by the very matrix it is then tested on, which favours it.
    """
    if (network := next((each for each in networks if each.has_stepsize_rules), None)) is None:
        return {}
    build = partial(type(network), network.matrix, problem.k, depth=network.depth)
    tuned = tuned_rule(network, *problem.draw("validation", 0, TUNING_SIGNALS))
    rules = {f"rule: {rule}": tuned if rule == "tuned" else build(stepsize=rule) for rule in RULES}
    return {label: rule.requires_grad_(False) for label, rule in rules.items()}


def _schedule(label: str, network: Network) -> list[Record]:
    columns = network.schedule()
    return [
        {"method": label, "layer": index + 1, **{name: values[index] for name, values in columns.items()}}
        for index in range(network.depth)
    ]


def _by_k(problem: Problem, test: Signals, settings: EvaluationSettings) -> Iterator[tuple[int, Signals]]:
    """The points of the curve of success by k, each with its signals."""
    spec, points = problem.spec, settings.curve_points
    if isinstance(problem, RecordedProblem):  # groups of neighbouring k, each under its mean
        present = np.unique(test.k)
        for group in np.array_split(present, min(points, len(present))):
            signals = test.take(np.isin(test.k, group))
            yield round(signals.k.mean()), signals
        return
    # Evenly spaced to well past the problem's own k, but not far into where every method fails.
    own = spec.k_range[1]
    highest = max(own, min(math.ceil(2.25 * own), math.ceil(0.6 * spec.m), spec.n))
    for k in sorted({math.ceil(k) for k in np.arange(1, points + 1) * highest / points}):
        yield k, problem.draw("test", (1, k), settings.curve_signals, k=k)


def _describe(problem: Problem, fixed: Sequence[str]) -> str:
    spec = problem.spec
    if not problem.is_drawn:
        matrix = "Your own matrix"
    elif fixed:
        matrix = f"Training matrix ({', '.join(fixed)} serves no other), unseen signals"
    elif spec.matrix == "convolution":  # there is no other to draw
        matrix = f"Gaussian blur of {spec.blur:g}, unseen signals"
    else:
        matrix = f"Unseen {spec.matrix} matrix"
    parts = [matrix, problem.describe()]
    if isinstance(problem, RecordedProblem):
        parts.append("your held-out signals" if spec.measurements is None else "your held-out pairs")
    if spec.measurements is None:
        parts.append(f"{spec.noise} noise" if spec.noisy else "no noise")
    return ", ".join(parts)
