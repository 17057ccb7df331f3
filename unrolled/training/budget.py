"""How long `fit` trains. It follows from the problem's size and never from the clock, so a seed repeats."""

import math
from dataclasses import dataclass

import numpy as np

from unrolled.nn.network import Network
from unrolled.nn.networks.learned_threshold import TRAINED_LAYERS
from unrolled.nn.networks.recurrent_threshold import RECURRENT_DEPTH, RecurrentThresholding
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.operators.convolution import Convolved
from unrolled.nn.thresholds.atoms import AtomThreshold
from unrolled.training.settings import TrainerSettings
from unrolled.training.task import Task

# A model of the time on one core of a recent server, in microseconds.
_BUDGET = 180e6
_PER_ATOM = (0.12, 0.6, 0.7, 2.8)  # one layer, forward and back, by the number of axes that it convolves
_PER_MATRIX_ENTRY = 1e-4
_READING_THE_MATRIX = 16  # costs a layer as much as multiplying this many signals by it
_PER_LAYER = 2000.0  # whatever the size
_LAYERS_A_STEP = 1.25 * TRAINED_LAYERS  # with those that only run forward
_LAYERS_A_VALIDATION = 13  # forward only, and counted as if they also ran back
_PER_CELL, _PER_FINE_ENTRY, _PER_SIMULATION = 1.3, 0.19, 700.0  # for a threshold with a memory

# Adam's rates. The shipped thresholds scale their weights down, and so take a higher one.
_RATE, _OWN_THRESHOLDS_RATE, _DENOISING_RATE, _RECURRENT_RATE = 0.03, 0.006, 0.02, 0.012
_FEWEST_STEPS, _MOST_STEPS = 20, 3000
_HELD_BACK = (10, 100)
_HELD_BACK_PER_BATCH = 12
_VALIDATIONS, _VALIDATION_SHARE = 8, 0.1
_WARM_UP = 0.04


@dataclass(frozen=True)
class Pace:
    """What a step costs, how many are wanted, and how they are best taken."""

    per_step: float
    per_signal: float
    per_validated: float
    most_steps: int
    batch: tuple[int, int]
    learning_rate: float


@dataclass
class WarmedUp(TrainerSettings):
    """At its full rate from the first step, a deep threshold can fall to answering zero, and stay there."""

    def learning_rate_at(self, step: int) -> float:
        return super().learning_rate_at(step) * min((step + 1) / (_WARM_UP * self.max_steps), 1)


def pace_of(task: Task, network: Network | None) -> Pace:
    """That of a given network, or of the one that `fit` will build."""
    if isinstance(network, RecurrentThresholding) or (network is None and task.is_local):
        return _recurrent(task.matrix, RECURRENT_DEPTH if network is None else network.depth)
    (m, n), shape = task.matrix.shape, task.shape
    is_factorised = task.matrix.is_dense and task.loss.is_quadratic and not isinstance(task.background, str)
    reading = _READING_THE_MATRIX * _PER_MATRIX_ENTRY * min(m, n) * n * task.matrix.is_dense
    per_layer = _PER_ATOM[_axes(shape)] * n + _newton_step(task.matrix, is_factorised)
    is_shipped = isinstance(getattr(network, "threshold", None), AtomThreshold | None)
    return Pace(
        per_step=_LAYERS_A_STEP * (_PER_LAYER * (1 if is_factorised else 3) + reading),
        per_signal=_LAYERS_A_STEP * per_layer,
        per_validated=_LAYERS_A_VALIDATION * per_layer,
        most_steps=_MOST_STEPS // (5 if shape is None else 2),
        batch=(1, 64 if shape is None else 32),
        learning_rate=_RATE if is_shipped else _OWN_THRESHOLDS_RATE,
    )


def denoising(shape: tuple[int, ...]) -> Pace:
    per_signal = _PER_ATOM[_axes(shape)] * math.prod(shape)
    return Pace(2 * _PER_LAYER, per_signal, per_signal / 3, _MOST_STEPS, (2, 32), _DENOISING_RATE)


def _recurrent(matrix: TorchOperator, depth: int) -> Pace:
    phases = matrix.channels[1] if isinstance(matrix, Convolved) else 1
    per_signal = depth * matrix.shape[1] * (_PER_CELL / phases + _PER_FINE_ENTRY) + _PER_SIMULATION
    if not isinstance(matrix, Convolved):
        per_signal += 2 * depth * _newton_step(matrix, matrix.is_dense)
    return Pace(depth * 1.5 * _PER_LAYER, per_signal, per_signal / 3, _MOST_STEPS, (3, 32), _RECURRENT_RATE)


def default_settings(pace: Pace, share: float, max_steps: int | None = None) -> TrainerSettings:
    """The most steps that this share of the budget allows, and then the largest batch."""
    budget = share * _BUDGET
    batch = int(np.clip((budget / pace.most_steps - pace.per_step) / pace.per_signal, *pace.batch))
    usual = int(np.clip(budget / (pace.per_step + batch * pace.per_signal), _FEWEST_STEPS, pace.most_steps))
    held_back = int(np.clip(_HELD_BACK_PER_BATCH * batch, *_HELD_BACK))
    validations = int(np.clip(_VALIDATION_SHARE * budget / (held_back * pace.per_validated), 1, _VALIDATIONS))
    steps = max_steps or usual
    return WarmedUp(
        max_steps=steps,
        batch_size=batch,
        learning_rate=pace.learning_rate,
        validate_every=max(math.ceil(min(steps, usual) / validations), 10),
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
    return 0.4 * n if entries is None else 0.045 * entries
