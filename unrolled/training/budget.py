"""How long `fit` trains. It follows from the problem's size and never from the clock, so a seed repeats."""

import math
from dataclasses import dataclass

import numpy as np

from unrolled.nn.networks.learned_threshold import TRAINED_LAYERS
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.operators.convolution import Convolved
from unrolled.training.settings import TrainerSettings

# A model of the time on one core of a recent server, in microseconds.
_BUDGET = 180e6
_PER_ATOM = (0.12, 0.6, 0.7, 2.8)  # one layer, forward and back, by the number of axes that it convolves
_PER_MATRIX_ENTRY = 1e-4
_READING_THE_MATRIX = 16  # costs a layer as much as multiplying this many signals by it
_PER_LAYER = 2000.0  # whatever the size
_LAYERS_A_STEP = 1.25 * TRAINED_LAYERS  # with those that only run forward
_LAYERS_A_VALIDATION = 13  # forward only, and counted as if they also ran back

_HELD_BACK = (10, 100)
_HELD_BACK_PER_BATCH = 10
_VALIDATIONS, _VALIDATION_SHARE = 8, 0.1
_WARM_UP = 0.04


@dataclass(frozen=True)
class Pace:
    """What a step costs, how many are wanted, and how they are best taken."""

    per_step: float
    per_signal: float
    steps: tuple[int, int]
    batch: tuple[int, int]
    learning_rate: float
    per_validated: float


@dataclass
class WarmedUp(TrainerSettings):
    """At its full rate from the first step, a deep threshold can fall to answering zero, and stay there."""

    def learning_rate_at(self, step: int) -> float:
        return super().learning_rate_at(step) * min((step + 1) / (_WARM_UP * self.max_steps), 1)


def through_layers(
    matrix: TorchOperator, shape: tuple[int, ...] | None, rate: float, is_factorised: bool
) -> Pace:
    """For a `LearnedThresholding`, or any network of the user's."""
    m, n = matrix.shape
    reading = _READING_THE_MATRIX * _PER_MATRIX_ENTRY * min(m, n) * n * matrix.is_dense
    per_layer = _PER_ATOM[_axes(shape)] * n + _newton_step(matrix, is_factorised)
    return Pace(
        _LAYERS_A_STEP * (_PER_LAYER * (1 if is_factorised else 3) + reading),
        _LAYERS_A_STEP * per_layer,
        (20, 600 if shape is None else 1200),
        (1, 64 if shape is None else 32),
        rate,
        _LAYERS_A_VALIDATION * per_layer,
    )


def denoising(shape: tuple[int, ...]) -> Pace:
    per_signal = _PER_ATOM[_axes(shape)] * math.prod(shape)
    return Pace(2 * _PER_LAYER, per_signal, (20, 3000), (2, 32), 0.02, per_signal / 3)


def recurrent(matrix: TorchOperator, depth: int, phases: int) -> Pace:
    cells = matrix.shape[1] / phases
    per_signal = depth * cells * (1.3 + 0.14 * phases) + 700
    if not isinstance(matrix, Convolved):
        per_signal += 2 * depth * _newton_step(matrix, matrix.is_dense)
    return Pace(depth * 1.5 * _PER_LAYER, per_signal, (20, 3000), (3, 32), 0.012, per_signal / 3)


def default_settings(pace: Pace, share: float, batch: int | None = None) -> TrainerSettings:
    """The most steps that this share of the budget allows, and then the largest batch, unless that is given."""
    budget = share * _BUDGET
    batch = batch or int(np.clip((budget / pace.steps[1] - pace.per_step) / pace.per_signal, *pace.batch))
    steps = int(np.clip(budget / (pace.per_step + batch * pace.per_signal), *pace.steps))
    held_back = int(np.clip(max(_HELD_BACK_PER_BATCH * batch, 1e6 / pace.per_validated), *_HELD_BACK))
    validations = np.clip(_VALIDATION_SHARE * budget / (held_back * pace.per_validated), 1, _VALIDATIONS)
    return WarmedUp(
        max_steps=steps,
        batch_size=batch,
        learning_rate=pace.learning_rate,
        validate_every=math.ceil(steps / int(validations)),
        validation_signals=held_back,
    )


def _axes(shape: tuple[int, ...] | None) -> int:
    return 0 if shape is None else max(sum(length > 1 for length in shape), 1)


def _newton_step(matrix: TorchOperator, is_factorised: bool) -> float:
    """For one signal, forward and back."""
    m, n = matrix.shape
    if matrix.is_dense:
        return _PER_MATRIX_ENTRY * m * n * (1 if is_factorised else 10)
    entries = getattr(getattr(matrix, "matrix", None), "nnz", None)
    return 0.4 * n if entries is None else 0.04 * entries
