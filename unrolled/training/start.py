"""The untrained network that a run starts from."""

from typing import Any

import torch

from unrolled.core.checks import as_choice
from unrolled.core.tuning import TUNING_SIGNALS
from unrolled.data import Problem
from unrolled.nn.network import Network
from unrolled.nn.operators.conversion import as_torch_operator
from unrolled.nn.registry import NETWORKS, build_network
from unrolled.nn.tuning import tuned_constants
from unrolled.training.settings import TrainerSettings


def resolve_model(model: dict[str, Any], problem: Problem, settings: TrainerSettings) -> dict[str, Any]:
    """Replace a stepsize of ``auto`` or ``tuned`` in the `model` settings, on the validation stream.

    ``auto`` is the paper's constants where they are a good start: on a Gaussian matrix, for a network with
    true gradients. Elsewhere it is ``tuned``.
    """
    name, stepsize = as_choice(model.get("name"), "model.name", NETWORKS), model.get("stepsize")
    if not NETWORKS[name].has_stepsize_rules or stepsize not in ("auto", "tuned"):
        return model
    gaussian = problem.spec.path is None and problem.spec.matrix == "gaussian"
    if stepsize == "auto" and gaussian and not NETWORKS[name].gradient_free:
        return model | {"stepsize": None}
    return _tuned(model, problem, settings)


def untrained_network(model: dict[str, Any], problem: Problem, dtype: str) -> Network:
    """Build the network that resolved `model` settings describe, on the problem's matrix."""
    A = as_torch_operator(problem.A).to(getattr(torch, dtype))
    arguments = {key: value for key, value in model.items() if key != "name"}
    return build_network(model["name"], A, problem.k, **arguments)


def _tuned(model: dict[str, Any], problem: Problem, settings: TrainerSettings) -> dict[str, Any]:
    network = untrained_network(model | {"stepsize": None}, problem, settings.dtype)
    return model | tuned_constants(network, *problem.draw("validation", 0, TUNING_SIGNALS), model.get("eps"))
