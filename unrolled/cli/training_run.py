"""A training run from start to finish: settings, start, training, model file, comparison."""

import copy
import hashlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unrolled.cli.config import Config, lookup, write_config
from unrolled.cli.report import Run, report
from unrolled.cli.settings import (
    EvaluationSettings,
    check_keys,
    naming_model_keys,
    read_problem,
    read_section,
    unused_folder,
)
from unrolled.core.checks import as_count
from unrolled.core.errors import InputError
from unrolled.nn.model_file import save
from unrolled.training.checkpoints import LAST, read_checkpoint
from unrolled.training.data import SignalStreams
from unrolled.training.loop import check_machine, fit
from unrolled.training.module import ScheduleLearner
from unrolled.training.settings import LoggerSettings, TrainerSettings
from unrolled.training.start import resolve_model, untrained_network

_KEYS = ("data", "model", "trainer", "logger", "evaluation", "seed", "output_dir", "resume")


def train(config: Config, overridden: Sequence[str] = ()) -> Run:
    """Train a network, save it and compare it with its rivals.

    Parameters
    ----------
    config : dict
        From ``unrolled.cli.config.compose("train", overrides)``.
    overridden : sequence of str
        The keys that the user set. Only ``resume`` needs them, to tell a wish from a default.
    """
    check_keys(config, _KEYS)
    if config["resume"] is None:
        return _run(copy.deepcopy(config), unused_folder(config))
    folder = Path(str(config["resume"])).expanduser()
    folder = folder.parent if folder.name == LAST else folder
    if not (folder / LAST).is_file():
        raise InputError(f"resume={folder} has no {LAST}. Name the output_dir of a training run.")
    checkpoint = read_checkpoint(folder / LAST)
    saved = checkpoint["run"]
    resumed = saved["config"] | {"output_dir": str(folder)}
    if "trainer.max_steps" in overridden:
        steps = as_count(config["trainer"]["max_steps"], "trainer.max_steps", checkpoint["global_step"])
        resumed["trainer"]["max_steps"] = steps
    for key in overridden:
        if key != "resume" and (key == "experiment" or lookup(config, key) != lookup(resumed, key)):
            raise InputError(
                f"{key} cannot be set with resume: the settings come from the run itself, and only "
                "trainer.max_steps may change. Leave it out, or start a new run."
            )
    return _run(resumed, folder, saved["matrix_sha256"])


def _run(config: Config, folder: Path, earlier_digest: str | None = None) -> Run:
    settings = read_section(config, "trainer", TrainerSettings)
    logger = read_section(config, "logger", LoggerSettings)
    evaluation = read_section(config, "evaluation", EvaluationSettings)
    check_machine(settings, logger)
    problem = read_problem(config)
    digest = ""
    if problem.spec.path is not None:  # by the time of a resume, the file or the working folder may differ
        path = Path(problem.spec.path).expanduser().resolve()
        config["data"] |= {"path": str(path), "m": problem.spec.m, "n": problem.spec.n}
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    if earlier_digest not in (None, digest):
        raise InputError(f"data.path={problem.spec.path} has changed since the run began. Start a new run.")
    with naming_model_keys(config["model"]):
        config["model"] = resolve_model(config["model"], problem, settings)
        network = untrained_network(config["model"], problem, settings.dtype)
    write_config(config, folder)

    metadata = {"config": config}
    learns = settings.max_steps > 0 and any(parameter.requires_grad for parameter in network.parameters())
    if learns:
        spec = problem.spec
        _say(f"Training {network.depth}-layer {network.name} at {spec.m} x {spec.n}, k = {spec.k}")
        learner = ScheduleLearner(network, settings, config["seed"])
        run = {"config": config, "matrix_sha256": digest}
        try:
            metadata["training"] = fit(learner, SignalStreams(problem, settings), logger, folder, run)
        except SystemExit:  # Lightning's answer to Ctrl-C and SIGTERM, the latter with status 0
            raise SystemExit(f"Interrupted. Continue with: unrolled train resume={folder}") from None
        _say(_summary(metadata["training"]))
    save(network, folder / "model.pt", metadata)
    return report(problem, network, "learned" if learns else "untrained", evaluation, folder)


def _summary(record: dict[str, Any]) -> str:
    text = f"Kept the weights of step {record['best_step']}: validation {record['best_db']:.1f} dB"
    text += f", from {record['start_db']:.1f} dB at the start."
    if record["skipped_steps"]:
        text += f" Skipped {record['skipped_steps']} steps whose gradient was not finite."
    return text


def _say(text: str) -> None:
    print(text, file=sys.stderr)
