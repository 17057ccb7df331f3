"""The untrained network that a run starts from."""

from typing import Any

import torch
from scipy import sparse

from unrolled.data import Problem
from unrolled.nn.network import Network
from unrolled.nn.registry import NETWORKS, build_network
from unrolled.nn.tuning import tuned_constants
from unrolled.training.data import validation_batch
from unrolled.training.settings import TrainerSettings, check_choice, check_count


def resolve_model(model: dict[str, Any], problem: Problem, settings: TrainerSettings) -> dict[str, Any]:
    """Replace a stepsize of ``auto`` or ``tuned`` in the `model` settings, which no network can do alone.

    ``auto`` is the paper's constants where they are a good start: on a Gaussian matrix, for a network with
    true gradients. Elsewhere it is ``tuned``. An eps that the user gave is kept.
    """
    name, stepsize = model["name"], model.get("stepsize")
    check_choice("model.name", name, NETWORKS)
    if not NETWORKS[name].has_stepsize_rules or stepsize not in ("auto", "tuned"):
        return model
    gaussian = problem.spec.path is None and problem.spec.matrix == "gaussian"
    if stepsize == "auto" and gaussian and not NETWORKS[name].gradient_free:
        return model | {"stepsize": None}
    check_count("model.depth", model["depth"])
    x, y, k = validation_batch(problem, settings)
    tuned = tuned_constants(name, _matrix(problem, settings.dtype), k, model["depth"], x, y)
    given = {key: value for key, value in model.items() if value is not None and key != "stepsize"}
    return model | tuned | given


def untrained_network(model: dict[str, Any], problem: Problem, dtype: str) -> Network:
    """Build the network that resolved `model` settings describe, on the problem's matrix."""
    arguments = {key: value for key, value in model.items() if key != "name"}
    return build_network(model["name"], _matrix(problem, dtype), problem.k, **arguments)


def _matrix(problem: Problem, dtype: str) -> torch.Tensor:
    A: Any = problem.A
    return torch.tensor((A.toarray() if sparse.issparse(A) else A).astype(dtype))
