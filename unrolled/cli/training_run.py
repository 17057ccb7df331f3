"""A training run from start to finish: settings, start, training, model files, comparison and sweep."""

import copy
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unrolled.cli.config import RIVAL_KEYS, SWEEP_KEYS, Config, lookup, wants_sweep, write_config
from unrolled.cli.report import Run, report
from unrolled.cli.rivals import rival_configs
from unrolled.cli.settings import (
    FILE_KEYS,
    EvaluationSettings,
    check_keys,
    file_digest,
    naming_model_keys,
    read_problem,
    read_section,
    unused_folder,
)
from unrolled.cli.training_sweep import SWEEP_FOLDER, TrainingSweep, has_sweep
from unrolled.core.checks import as_count
from unrolled.core.errors import InputError
from unrolled.data import Problem
from unrolled.evaluation.contenders import is_transferable
from unrolled.nn.model_file import save
from unrolled.training.checkpoints import LAST, read_checkpoint
from unrolled.training.data import SignalStreams
from unrolled.training.loop import check_machine, fit
from unrolled.training.module import ScheduleLearner
from unrolled.training.settings import LoggerSettings, TrainerSettings
from unrolled.training.start import resolve_model, untrained_network

_KEYS = ("data", "model", "trainer", "logger", "evaluation", "seed", "output_dir", *RIVAL_KEYS, *SWEEP_KEYS)


def train(config: Config, overridden: Sequence[str] = ()) -> Run:
    """Train a network and its ``rivals``, save and compare them, and run the ``sweep`` if there is one.

    Parameters
    ----------
    config : dict
        From ``unrolled.cli.config.compose("train", overrides)``.
    overridden : sequence of str
        The keys that the user set. Only ``resume`` and a sweep need them, to tell a wish from a default.
    """
    check_keys(config, _KEYS)
    if config["resume"] is None:
        return _run(copy.deepcopy(config), overridden, unused_folder(config))
    folder = Path(str(config["resume"])).expanduser()
    folder = folder.parent if folder.name == LAST else folder
    if not (folder / LAST).is_file():
        raise InputError(f"resume={folder} has no {LAST}. Name the output_dir of a training run.")
    checkpoint = read_checkpoint(folder / LAST)
    saved, done = checkpoint["run"], checkpoint["global_step"]
    resumed = saved["config"] | {"output_dir": str(folder)}
    if "trainer.max_steps" in overridden:
        resumed["trainer"]["max_steps"] = as_count(config["trainer"]["max_steps"], "trainer.max_steps", done)
    for key in overridden:
        if key != "resume" and (key == "experiment" or lookup(config, key) != lookup(resumed, key)):
            raise InputError(
                f"{key} cannot be set with resume: the settings come from the run itself, and only "
                "trainer.max_steps may change. Leave it out, or start a new run."
            )
    for key, digest in saved["sha256"].items():
        if file_digest(resumed, key) != digest:
            raise InputError(
                f"data.{key}={resumed['data'][key]} has changed since the run began. Start anew."
            )
    if has_sweep(folder) and resumed["trainer"]["max_steps"] > done:  # it is of the earlier model
        (folder / SWEEP_FOLDER).rename(folder / f"{SWEEP_FOLDER}_at_step_{done}")
    return _run(resumed, saved["overridden"], folder)


class _Trainee:
    """One network of a run, with its settings and its folder. Making one checks them and writes nothing."""

    def __init__(self, config: Config, problem: Problem, folder: Path) -> None:
        self.problem, self.folder = problem, folder
        self.settings = read_section(config, "trainer", TrainerSettings)
        self.logger = read_section(config, "logger", LoggerSettings)
        check_machine(self.settings, self.logger)
        with naming_model_keys(config["model"]):
            self.config = config | {"model": resolve_model(config["model"], problem, self.settings)}
            self.network = untrained_network(self.config["model"], problem, self.settings.dtype)
        learnable = any(parameter.requires_grad for parameter in self.network.parameters())
        self.learns = learnable and self.settings.max_steps > 0
        self.label = f"{self.network.name} {'learned' if self.learns else 'untrained'}"
        self.model_file = folder / "model.pt"

    def train(self, origin: dict[str, Any]) -> dict[str, Any]:
        """Train, or finish training, and return the metadata of the model file."""
        write_config(self.config, self.folder)
        run = origin | {"config": self.config}
        if not self.learns:
            return run
        network, problem = self.network, self.problem
        _say(f"Training {network.depth}-layer {network.name} at {problem.describe()}")
        learner = ScheduleLearner(network, self.settings, problem.seed)
        record = fit(learner, SignalStreams(problem, self.settings), self.logger, self.folder, run)
        _say(_summary(record))
        return run | {"training": record}


def _run(config: Config, overridden: Sequence[str], folder: Path) -> Run:
    evaluation = read_section(config, "evaluation", EvaluationSettings)
    problem = read_problem(config)
    origin = {"sha256": _pin_files(config, problem), "overridden": list(overridden)}
    sweep = TrainingSweep(config, overridden, problem, folder) if wants_sweep(config) else None
    trainees = [_Trainee(config, problem, folder)]
    for name, rival in rival_configs(config).items():
        rival["output_dir"] = str(folder / name)
        try:
            own_folder = folder / name if (folder / LAST).exists() else unused_folder(rival)
            trainees.append(_Trainee(rival, problem, own_folder))
        except InputError as error:
            raise InputError(f"In rivals, {name}: {error}") from error

    for trainee in trainees:
        try:
            metadata = trainee.train(origin)
        except SystemExit:  # Lightning's answer to Ctrl-C and SIGTERM, the latter with status 0
            resumable = folder if trainees[0].learns else trainee.folder
            raise SystemExit(f"Interrupted. Continue with: unrolled train resume={resumable}") from None
        if not (has_sweep(folder) and trainee.model_file.exists()):  # a sweep knows its models by their bytes
            save(trainee.network, trainee.model_file, metadata)
    run = report(problem, {trainee.label: trainee.network for trainee in trainees}, evaluation, folder)
    if sweep is not None:
        sweep.run(_sweep_models(trainees))
    return run


def _pin_files(config: Config, problem: Problem) -> dict[str, str]:
    """Make the paths in `config` absolute and fingerprint the files: by a resume, either may differ."""
    data = config["data"]
    data |= {"m": problem.spec.m, "n": problem.spec.n}
    given = [key for key in FILE_KEYS if data[key] is not None]
    data |= {key: str(Path(data[key]).expanduser().resolve()) for key in given}
    return {key: file_digest(config, key) for key in given}


def _sweep_models(trainees: Sequence[_Trainee]) -> dict[str, Path]:
    models = {}
    for trainee in trainees:
        if is_transferable(trainee.network) or trainee.problem.spec.path is not None:
            models[trainee.label] = trainee.model_file
        else:
            _say(f"The sweep leaves out {trainee.network.name}, which serves only its training matrix.")
    return models


def _summary(record: dict[str, Any]) -> str:
    text = f"Kept the weights of step {record['best_step']}: validation {record['best_db']:.1f} dB"
    text += f", from {record['start_db']:.1f} dB at the start."
    if record["skipped_steps"]:
        text += f" Skipped {record['skipped_steps']} steps whose gradient was not finite."
    return text


def _say(text: str) -> None:
    print(text, file=sys.stderr)
