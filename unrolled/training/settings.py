"""The `trainer` and `logger` settings, checked before any work is done."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from unrolled.core.errors import InputError
from unrolled.data.spec import is_whole


def check_count(key: str, value: object, least: int = 1) -> None:
    """Refuse a setting that is not a whole number of at least `least`."""
    if not is_whole(value, at_least=least):
        raise InputError(f"{key} is {value!r}, but must be a whole number of at least {least}.")


def check_positive(key: str, value: object) -> None:
    """Refuse a setting that is not a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"{key} is {value!r}, but must be a positive number.")


def check_choice(key: str, value: object, choices: Collection[str]) -> None:
    """Refuse a setting that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{key} is {value!r}, but must be one of: {', '.join(choices)}.")


@dataclass(frozen=True)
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
        check_count("trainer.max_steps", self.max_steps, least=0)
        for key in ("batch_size", "validate_every", "validation_signals", "devices"):
            check_count(f"trainer.{key}", getattr(self, key))
        for key in ("learning_rate", "gradient_clip"):
            check_positive(f"trainer.{key}", getattr(self, key))
        check_choice("trainer.dtype", self.dtype, ("float32", "float64"))
        check_choice("trainer.accelerator", self.accelerator, ("cpu", "cuda"))

    def learning_rate_at(self, step: int) -> float:
        """Cosine decay. It depends on the step alone, so a resumed run has no scheduler to restore."""
        return self.learning_rate * (1 + math.cos(math.pi * step / self.max_steps)) / 2


@dataclass(frozen=True)
class LoggerSettings:
    """The keys of the `logger` group."""

    name: str

    def __post_init__(self) -> None:
        check_choice("logger.name", self.name, ("csv", "tensorboard"))
