"""The rule `tuned` for a network: the constants that suit it best, at its own depth and width."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize

from unrolled.core.arrays import Array
from unrolled.core.methods import rules_of
from unrolled.core.spectrum import Spectrum
from unrolled.core.stepsizes import StepRules, Tuner, as_schedule
from unrolled.core.tuning import TUNING_SIGNALS, Trial, path_error, scorer, tune, tuner
from unrolled.nn.network import Network, weights_of
from unrolled.nn.operators.base import TorchOperator

# The search over all constants at once: its first move in each, or in each logarithm, and its length.
_FIRST_MOVE = 0.2
_JOINT_TRIALS = 120
_WORST_DB = 1000.0  # in place of infinity, which the search would subtract from itself


def tuned_constants(network: Any, x: Array, y: Array, k: Array, eps: Any = None) -> dict[str, float]:
    """The best constant stepsize for a thresholding network, and eps if it has one and none is given.

    Of the signals x, their measurements y and their bounds k, the first `TUNING_SIGNALS` are used.
    """
    rules, (x, y, k) = rules_of(network.layer_type.method), (each[:TUNING_SIGNALS] for each in (x, y, k))
    score = scorer(_trial(network, network.matrix, rules, k), x, y, network.depth)
    given_eps = None if eps is None else float(as_schedule(eps, "eps")[0])
    stepsize, best_eps = tune(rules, network.matrix.spectrum, given_eps, score)
    return {"stepsize": stepsize} | ({"eps": best_eps} if rules.is_newton and eps is None else {})


@torch.no_grad()
def tuned_rule(network: Any, x: Array, y: Array, k: Array) -> Network:
    """A thresholding network's iteration with the best constants that all its layers can share.

    If it has a width or a momentum, so has the rule, and they are tuned together with the stepsize and eps.
    """
    x, y, k = (each[:TUNING_SIGNALS] for each in (x, y, k))
    momentum, width = network.arguments["momentum"], network.arguments["width"]

    def tied(**constants: float) -> Network:
        own = {"momentum": momentum, "width": None if width is None else float(np.mean(width))}
        return type(network)(network.matrix, network.k, depth=network.depth, tied=True, **own, **constants)

    rule = tied(**tuned_constants(tied(), x, y, k)).requires_grad_(False).eval()
    if not momentum and width is None:
        return rule
    constants = list(weights_of(rule).values())  # they share the rule's memory

    def score(values: Array) -> float:
        for constant, value in zip(constants, values, strict=True):
            constant.fill_(value)
        return min(path_error(rule.iterates(y, k).cpu().double().numpy(), x, rule.depth), _WORST_DB)

    start = np.array([constant.item() for constant in constants])
    simplex = np.vstack([start, start + _FIRST_MOVE * np.eye(len(start))])
    options = {"initial_simplex": simplex, "maxfev": _JOINT_TRIALS}
    score(minimize(score, start, method="Nelder-Mead", options=options).x)  # which leaves the best in place
    return rule


def network_tuner(network: Network, matrix: TorchOperator, k: int) -> Tuner:
    """Tunes on simulated signals. The network needs its `arguments` by then, but no layers."""

    def on_demand(rules: StepRules, spectrum: Spectrum, eps: float | None) -> tuple[float, float]:
        trial = _trial(network, matrix, rules, k)
        return tuner(trial, matrix.as_matrix(), k, network.depth)(rules, spectrum, eps)

    return on_demand


def _trial(network: Network, matrix: TorchOperator, rules: StepRules, k: Any) -> Trial:
    @torch.no_grad()
    def run(stepsize: float, eps: float, Y: Array) -> Array:
        constants: dict[str, Any] = {"stepsize": stepsize, "eps": eps if rules.is_newton else None}
        rival = type(network)(matrix, network.k, **network.arguments | constants)
        return rival.iterates(Y, k).cpu().double().numpy()

    return run
