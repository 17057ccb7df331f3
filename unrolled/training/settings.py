"""The `trainer` and `logger` settings, checked before any work is done."""

import math
from dataclasses import dataclass

from unrolled.core.checks import as_choice, as_count, as_positive


@dataclass
class TrainerSettings:
    """The keys of the `trainer` group. conf/trainer/default.yaml explains them and holds their defaults."""

    max_steps: int
    batch_size: int
    learning_rate: float
    gradient_clip: float
    validate_every: int
    validation_signals: int
    dtype: str
    accelerator: str
    devices: int

    def __post_init__(self) -> None:
        self.max_steps = as_count(self.max_steps, "trainer.max_steps")
        for key in ("batch_size", "validate_every", "validation_signals", "devices"):
            setattr(self, key, as_count(getattr(self, key), f"trainer.{key}", minimum=1))
        for key in ("learning_rate", "gradient_clip"):
            as_positive(getattr(self, key), f"trainer.{key}")
        as_choice(self.dtype, "trainer.dtype", ("float32", "float64"))
        as_choice(self.accelerator, "trainer.accelerator", ("cpu", "cuda"))

    def learning_rate_at(self, step: int) -> float:
        """Cosine decay. It depends on the step alone, so a resumed run has no scheduler to restore."""
        return self.learning_rate * (1 + math.cos(math.pi * step / self.max_steps)) / 2


@dataclass
class LoggerSettings:
    """The keys of the `logger` group."""

    name: str

    def __post_init__(self) -> None:
        as_choice(self.name, "logger.name", ("csv", "tensorboard"))
