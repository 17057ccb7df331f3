"""The `trainer` and `logger` settings, checked before any work is done."""

import math
from dataclasses import dataclass

from unrolled.core.checks import as_choice, as_count, as_positive
from unrolled.core.errors import InputError


@dataclass
class TrainerSettings:
    """The keys of the `trainer` group. conf/trainer/default.yaml explains them and holds their defaults."""

    max_steps: int
    batch_size: int
    learning_rate: float
    gradient_clip: float
    layerwise: bool
    overrun: int
    validate_every: int
    validation_signals: int
    dtype: str
    accelerator: str
    devices: int

    def __post_init__(self) -> None:
        self.max_steps = as_count(self.max_steps, "trainer.max_steps")
        self.overrun = as_count(self.overrun, "trainer.overrun")
        if not isinstance(self.layerwise, bool):
            raise InputError(f"trainer.layerwise is {self.layerwise!r}, but must be true or false.")
        for key in ("batch_size", "validate_every", "validation_signals", "devices"):
            setattr(self, key, as_count(getattr(self, key), f"trainer.{key}", minimum=1))
        for key in ("learning_rate", "gradient_clip"):
            as_positive(getattr(self, key), f"trainer.{key}")
        as_choice(self.dtype, "trainer.dtype", ("float32", "float64"))
        as_choice(self.accelerator, "trainer.accelerator", ("cpu", "cuda"))

    def learning_rate_at(self, step: int) -> float:
        """Cosine decay. It depends on the step alone, so a resumed run has no scheduler to restore."""
        return self.learning_rate * (1 + math.cos(math.pi * step / self.max_steps)) / 2

    def depth_at(self, step: int, depth: int) -> int:
        """How many of `depth` layers train at a step. Layer by layer, all do in the run's second half."""
        growing = self.max_steps // 2
        return 1 + step * (depth - 1) // growing if self.layerwise and step < growing else depth


@dataclass
class LoggerSettings:
    """The keys of the `logger` group."""

    name: str

    def __post_init__(self) -> None:
        as_choice(self.name, "logger.name", ("csv", "tensorboard"))
