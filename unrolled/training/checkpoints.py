"""Checkpoints: plain data with a format version, written atomically and read without running code."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unrolled.core.atomic import atomic_path
from unrolled.core.errors import InputError
from unrolled.nn.model_file import read_torch_file
from unrolled.training.module import ScheduleLearner

FORMAT_VERSION = 1
LAST = "last.ckpt"
BEST = "best.ckpt"


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Read a checkpoint. Its ``"run"`` is the description of the run that was given to `RunCheckpoints`."""
    checkpoint = read_torch_file(path)
    version = checkpoint.get("unrolled_checkpoint_version")
    if version is None:
        raise InputError(f"{path} is not a checkpoint of unrolled. Resume from a run's {LAST}.")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has checkpoint format {version}, but this unrolled reads format {FORMAT_VERSION}. "
            "Resume it with the version that wrote it."
        )
    return checkpoint


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's access to checkpoint files, so that a kill during a write leaves the earlier one whole."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)


class RunCheckpoints(Checkpoint):
    """After each validation, write last.ckpt, and best.ckpt if no earlier one was as good."""

    def __init__(self, folder: Path, run: dict[str, Any]) -> None:
        self.folder = folder
        self.run = run

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0:
            self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, ScheduleLearner)
        if pl_module.record["best_step"] == trainer.global_step:
            trainer.save_checkpoint(self.folder / BEST, weights_only=False)  # False: with Adam's state
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.update(unrolled_checkpoint_version=FORMAT_VERSION, run=self.run)
