"""An evaluation run: a trained model, or the analytic stepsizes alone, against the classical solvers."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from unrolled.cli.config import SWEEP_KEYS, UNSET, Config, write_config
from unrolled.cli.report import Run, report
from unrolled.cli.settings import (
    EvaluationSettings,
    check_keys,
    naming_model_keys,
    read_problem,
    read_section,
    unused_folder,
)
from unrolled.core.errors import InputError
from unrolled.data import DataSpec, Problem
from unrolled.data.spec import NOISE_LEVELS
from unrolled.nn.model_file import load
from unrolled.nn.network import Network
from unrolled.training.settings import TrainerSettings
from unrolled.training.start import resolve_model, untrained_network

_KEYS = ("data", "model", "trainer", "evaluation", "seed", "output_dir", "checkpoint")


def evaluate(config: Config, overridden: Sequence[str] = ()) -> Run:
    """Compare the model in ``checkpoint``, or else the untrained ``model``, with its rivals.

    Parameters
    ----------
    config : dict
        From ``unrolled.cli.config.compose("evaluate", overrides)``.
    overridden : sequence of str
        The keys that the user set, so that one which a checkpoint would make pointless is refused.
    """
    config = {key: value for key, value in config.items() if key not in SWEEP_KEYS}
    check_keys(config, _KEYS)
    folder = unused_folder(config)
    evaluation = read_section(config, "evaluation", EvaluationSettings)
    if config["checkpoint"] is None:
        config, problem, network = _untrained(config)
    else:
        for key in overridden:
            if key.partition(".")[0] in ("model", "trainer"):
                raise InputError(
                    f"{key} cannot be set with checkpoint, which holds the model. Leave one out."
                )
        config, problem, network = _trained(config)
    write_config(config, folder)
    return report(problem, network, "learned" if config["checkpoint"] else "untrained", evaluation, folder)


def _untrained(config: Config) -> tuple[Config, Problem, Network]:
    config = _filled(config, {})
    problem = read_problem(config)
    settings = read_section(config, "trainer", TrainerSettings)
    with naming_model_keys(config["model"]):
        config["model"] = resolve_model(config["model"], problem, settings)
        return config, problem, untrained_network(config["model"], problem, settings.dtype)


def _trained(config: Config) -> tuple[Config, Problem, Network]:
    path = Path(str(config["checkpoint"])).expanduser()
    path = path / "model.pt" if path.is_dir() else path
    try:
        network = load(path)
    except (InputError, OSError) as error:
        raise InputError(f"checkpoint: {error}") from error
    # A model saved from Python has no run behind it: all that is known is its matrix and its k.
    saved = network.metadata.get("config") or {"data": {"path": str(path), "k": network.k}}
    keeps_matrix = config["data"]["path"] == UNSET and saved["data"]["path"] is not None
    if not keeps_matrix:
        saved["data"] |= {"variable": None, "columns": None}  # they described the model's own file
    config = _filled(config, saved)
    config = {key: value for key, value in config.items() if key not in ("model", "trainer")}
    return config, read_problem(config, network.A.double().numpy() if keeps_matrix else None), network


def _filled(config: Config, saved: Config) -> Config:
    """Take each unset value from the saved run, or else from the standard problem."""
    given = {key: value for key, value in config["data"].items() if value != UNSET}
    if given.keys() & NOISE_LEVELS:  # a new level replaces the saved one, whichever way that was stated
        given = dict.fromkeys(NOISE_LEVELS) | given
    data = dataclasses.asdict(DataSpec()) | saved.get("data", {}) | given
    return config | {
        "data": data,
        "seed": saved.get("seed", 0) if config["seed"] == UNSET else config["seed"],
    }
