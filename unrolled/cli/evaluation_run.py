"""An evaluation run: a trained model, or the analytic stepsizes alone, against the classical solvers."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from unrolled.cli.config import (
    EVALUATE_KEYS,
    RIVAL_KEYS,
    SWEEP_KEYS,
    UNSET,
    Config,
    chosen_experiment,
    write_config,
)
from unrolled.cli.report import Run, report
from unrolled.cli.settings import (
    EvaluationSettings,
    check_keys,
    file_digest,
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


def evaluate(config: Config, overridden: Sequence[str] = ()) -> Run:
    """Compare the model in ``checkpoint``, or else the untrained ``model``, with its rivals.

    Parameters
    ----------
    config : dict
        From ``unrolled.cli.config.compose("evaluate", overrides)``.
    overridden : sequence of str
        The keys that the user set, so that one which a checkpoint would make pointless is refused.
    """
    config = {key: value for key, value in config.items() if key not in (*SWEEP_KEYS, *RIVAL_KEYS)}
    check_keys(config, EVALUATE_KEYS)
    folder = unused_folder(config)
    evaluation = read_section(config, "evaluation", EvaluationSettings)
    if config["checkpoint"] is None:
        config, problem, network = _untrained(config)
        networks = {f"{network.name} untrained": network}
    else:
        for key in overridden:
            if key.partition(".")[0] in ("model", "trainer"):
                raise InputError(
                    f"{key} cannot be set with checkpoint, which holds the model. Leave one out."
                )
        config, problem, networks = _trained(config)
    write_config(config, folder)
    run = report(problem, networks, evaluation, folder)
    if config["checkpoint"] is None:
        experiment = chosen_experiment()
        choice = f"model={run.network.name}" if experiment is None else f"experiment={experiment}"
        print(f"This shows the untrained {run.network.name}. To train it: unrolled train {choice}")
        print("To evaluate a trained one, add checkpoint=FOLDER.")
    return run


def _untrained(config: Config) -> tuple[Config, Problem, Network]:
    config = _filled(config, {})
    problem = read_problem(config)
    settings = read_section(config, "trainer", TrainerSettings)
    with naming_model_keys(config["model"]):
        config["model"] = resolve_model(config["model"], problem, settings)
        return config, problem, untrained_network(config["model"], problem, settings.dtype)


def _trained(config: Config) -> tuple[Config, Problem, dict[str, Network]]:
    networks = _load(Path(str(config["checkpoint"])).expanduser())
    network = networks[0]
    # A model saved from Python has no run behind it: all that is known is its matrix and its k.
    saved = network.metadata.get("config") or {"data": {"path": str(config["checkpoint"]), "k": network.k}}
    keeps_matrix = config["data"]["path"] == UNSET and saved["data"]["path"] is not None
    if not keeps_matrix:
        saved["data"] |= {"variable": None, "columns": None}  # they described the model's own file
    if config["data"]["signals"] != UNSET:
        saved["data"]["measurements"] = None  # they were those of the run's signals
    config = _filled(config, saved)
    config = {key: value for key, value in config.items() if key not in ("model", "trainer")}
    problem = read_problem(config, network.A.double().numpy() if keeps_matrix else None)
    if problem.spec.signals is not None and saved["data"].get("signals") is not None:
        _check_split(config, saved, network.metadata["sha256"]["signals"])
    return config, problem, {f"{each.name} learned": each for each in networks}


def _load(path: Path) -> list[Network]:
    """The network in a model file, or that of a run followed by its rivals."""
    try:
        if not path.is_dir():
            return [load(path)]
        first = load(path / "model.pt")
        rivals = first.metadata.get("config", {}).get("rivals", [])
        return [first, *(load(path / name / "model.pt") for name in rivals)]
    except (InputError, OSError) as error:
        raise InputError(f"checkpoint: {error}") from error


def _check_split(config: Config, saved: Config, digest: str) -> None:
    """Refuse to split the run's signals anew, which would put training signals among the test signals."""
    source = config["data"]["signals"]
    unchanged = file_digest(config, "signals") == digest
    if source == saved["data"]["signals"] and not unchanged:
        raise InputError(
            f"data.signals={source} has changed since the training, so its split is not that of the run. "
            "Restore it, or name a file of new signals."
        )
    if unchanged and config["seed"] != saved["seed"]:
        raise InputError(
            f"seed is {config['seed']}, but the run split data.signals with seed {saved['seed']}. Another "
            "split would test on training signals. Leave seed out."
        )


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
