"""Lightning's Trainer, set up for one run."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from torch.multiprocessing.spawn import ProcessExitedException

from unrolled.core.errors import InputError, require
from unrolled.training.checkpoints import AtomicCheckpointIO, RunCheckpoints, read_checkpoint
from unrolled.training.data import Streams
from unrolled.training.device import strategy_on
from unrolled.training.module import ScheduleLearner
from unrolled.training.parallel import LocalDDP, can_spawn
from unrolled.training.progress import TrainingProgress
from unrolled.training.quiet import quiet_lightning
from unrolled.training.settings import LAST, LoggerSettings, TrainerSettings


def check_machine(settings: TrainerSettings, logger: LoggerSettings) -> None:
    """Refuse settings that this machine cannot meet."""
    if settings.accelerator == "cuda" and settings.devices > torch.cuda.device_count():
        raise InputError(
            f"trainer.accelerator=cuda with trainer.devices={settings.devices} needs that many GPUs, but "
            f"torch sees {torch.cuda.device_count()}. Lower it, or use trainer.accelerator=cpu."
        )
    if settings.devices > 1 and not can_spawn():
        raise InputError(
            f"trainer.devices={settings.devices} starts processes, which a worker of joblib or of a pool "
            "cannot. Use trainer.devices=1, or run the jobs in turn: --multirun without hydra/launcher."
        )
    if logger.name == "tensorboard":
        require("tensorboard", "tensorboard")


def run_training(
    learner: ScheduleLearner, streams: Streams, logger: LoggerSettings, folder: Path
) -> dict[str, Any]:
    """Train, from the last checkpoint in `folder` if it has one, and leave the best weights in the network.

    Returns
    -------
    dict
        `ScheduleLearner.record` without the weights.
    """
    last = folder / LAST
    if not last.exists() or _steps_done(learner, last) < learner.settings.max_steps:
        with quiet_lightning(), _as_first_process():
            trainer = _trainer(
                learner.settings,
                [TrainingProgress(), RunCheckpoints(folder)],
                _logger(logger, folder),
                folder,
            )
            try:
                trainer.fit(learner, streams, ckpt_path=last if last.exists() else None, weights_only=True)
            except ProcessExitedException as error:
                raise ChildProcessError(f"In DDP, {error}. The run can be resumed.") from error
    learner.on_load_checkpoint(read_checkpoint(last))  # from the file, because DDP trains in other processes
    record = dict(learner.record)
    learner.network.load_state_dict(record.pop("best_weights"))
    return record


def train_in_memory(learner: ScheduleLearner, streams: Streams, progress: bool) -> dict[str, Any]:
    """`run_training` without any file. Ctrl-C ends it early, which the record notes as ``interrupted``."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    device = learner.network.matrix.like.device
    with quiet_lightning():
        trainer = _trainer(learner.settings, [TrainingProgress()] if progress else [], device=device)
        try:
            trainer.fit(learner, streams)
        except SystemExit as error:  # Lightning's answer to Ctrl-C, which it ignores from then on
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, on_interrupt)
            if "best_weights" not in learner.record:
                raise KeyboardInterrupt from None
    record: dict[str, Any] = learner.record | {"interrupted": trainer.interrupted}
    learner.network.to(device)  # Lightning ends by moving it to the CPU
    learner.network.load_state_dict(record.pop("best_weights"))
    return record


@contextmanager
def _as_first_process() -> Iterator[None]:
    """Lightning takes its rank from variables such as SLURM_PROCID, and logs nothing unless that is 0."""
    gate: Any = rank_zero_only
    rank, gate.rank = gate.rank, 0
    try:
        yield
    finally:
        gate.rank = rank


def _steps_done(learner: ScheduleLearner, path: Path) -> int:
    checkpoint = read_checkpoint(path)
    try:
        learner.load_state_dict(checkpoint["state_dict"])
    except (RuntimeError, TypeError):
        raise InputError(f"{path} holds another network than this run's. Put the run's own back.") from None
    return checkpoint["global_step"]


def _trainer(
    settings: TrainerSettings,
    callbacks: list[Callback],
    logger: Logger | bool = False,
    folder: Path | None = None,
    device: torch.device | None = None,
) -> Trainer:
    strategy = LocalDDP() if settings.devices > 1 else "auto"
    return Trainer(
        accelerator=settings.accelerator if device is None else "auto",
        devices=settings.devices,
        strategy=strategy if device is None else strategy_on(device),
        # A network in memory keeps its dtypes, of which it may have two.
        precision="64-true" if settings.dtype == "float64" and device is None else "32-true",
        max_steps=settings.max_steps,
        reload_dataloaders_every_n_epochs=1,
        num_sanity_val_steps=1,  # the validation before the first step
        use_distributed_sampler=False,
        inference_mode=False,
        log_every_n_steps=1,
        logger=logger,
        callbacks=callbacks,
        enable_checkpointing=folder is not None,
        plugins=[AtomicCheckpointIO(), LightningEnvironment()],  # one machine, even inside a Slurm job
        default_root_dir=folder,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def _logger(settings: LoggerSettings, folder: Path) -> Logger:
    if settings.name == "tensorboard":
        return TensorBoardLogger(folder, name="logs", default_hp_metric=False)
    return CSVLogger(folder, name="logs")
