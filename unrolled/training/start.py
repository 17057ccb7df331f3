"""The untrained network that a run starts from."""

import inspect
from typing import Any

import torch
from scipy import sparse

from unrolled.core.checks import as_choice
from unrolled.core.errors import InputError
from unrolled.core.stepsizes import as_schedule
from unrolled.data import Problem
from unrolled.nn.network import Network
from unrolled.nn.registry import NETWORKS, build_network
from unrolled.nn.tuning import tuned_constants
from unrolled.training.data import validation_batch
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
    eps = None if model.get("eps") is None else float(as_schedule(model["eps"], "model.eps")[0])
    x, y, k = validation_batch(problem, settings)
    tuned = tuned_constants(name, _matrix(problem, settings.dtype), k, model["depth"], x, y, eps)
    return model | (tuned if eps is None else {"stepsize": tuned["stepsize"]})


def untrained_network(model: dict[str, Any], problem: Problem, dtype: str) -> Network:
    """Build the network that resolved `model` settings describe, on the problem's matrix."""
    arguments = {key: value for key, value in model.items() if key != "name"}
    for key, parameter in inspect.signature(NETWORKS[model["name"]]).parameters.items():
        # On a command line "off" is text, which Python would take for true.
        if parameter.annotation is bool and not isinstance(model.get(key, False), bool):
            raise InputError(f"model.{key} is {model[key]!r}, but must be true or false.")
    return build_network(model["name"], _matrix(problem, dtype), problem.k, **arguments)


def _matrix(problem: Problem, dtype: str) -> torch.Tensor:
    A: Any = problem.A
    return torch.tensor((A.toarray() if sparse.issparse(A) else A).astype(dtype))
