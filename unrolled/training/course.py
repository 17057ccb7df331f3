"""The lessons in which a network learns. A rehearsal comes first where it teaches more in the time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from unrolled.core.arrays import norms
from unrolled.core.checks import as_real
from unrolled.nn.networks.learned_threshold import LearnedThresholding
from unrolled.nn.networks.recurrent_threshold import RecurrentThresholding
from unrolled.nn.objectives import Measure, Objective
from unrolled.nn.thresholds.neighbours import NeighbourThreshold
from unrolled.training import budget
from unrolled.training.data import Batch, Streams
from unrolled.training.given import Source
from unrolled.training.loader import Loaded
from unrolled.training.objectives import (
    BlurredObjective,
    DenoisingObjective,
    ThresholdObjective,
    threshold_units,
)
from unrolled.training.patches import Patches, Recording, Varied
from unrolled.training.settings import TrainerSettings
from unrolled.training.simulation import Simulation
from unrolled.training.task import Task

_DENOISING_SHARE, _SIMULATION_SHARE = (
    0.2,
    0.6,
)  # of the time, where a lesson on the signals themselves follows
_RATE_AFTER_REHEARSAL = 0.4  # as a share of the usual one
_STEPS_A_PATCH, _FEWEST_STEPS, _PATCHES_A_STEP = 4, 500, 12  # a few recordings are soon known by heart
_ENTRIES_A_PATCH = 1024
_TRIALS, _TRIALS_A_STEP = 1800, 6  # of worlds for the simulations


class Lesson(Streams):
    """A stretch of training on one objective, with random batches of a source."""

    def __init__(self, source: Source, objective: Objective, settings: TrainerSettings, seed: int) -> None:
        super().__init__(settings)
        self.source, self.objective, self.seed = source, objective, seed

    def training_batch(self, step: int, rank: int) -> Batch:
        rng = np.random.default_rng([self.seed, step, rank])
        return self.source.draw(rng, self.settings.batch_size).batch(self.settings.dtype)

    def validation_batch(self) -> Batch:
        return self.source.held_back.batch(self.settings.dtype)


@dataclass(frozen=True)
class Course:
    """`max_steps` holds for each lesson. Below the usual number, it also cuts what precedes the last one."""

    task: Task
    network: Any
    source: Source
    measure: Measure | None
    has_measurements: bool
    max_steps: int | None
    seed: int

    def lessons(self) -> Iterator[Lesson]:
        network, has_examples = self.network, self.source.held_back.X is not None
        pace, rehearsed = budget.pace_of(self.task, network), 0.0
        has_neighbours = isinstance(getattr(network, "threshold", None), NeighbourThreshold)
        if isinstance(network, RecurrentThresholding) and self.has_measurements:
            rehearsed = _SIMULATION_SHARE if has_examples else 1.0
            yield self._on_simulations(pace, rehearsed)
        elif has_neighbours and has_examples and self.measure is None:
            rehearsed = _DENOISING_SHARE
            yield self._denoising(self._effort(pace, 1 - rehearsed))
        if rehearsed < 1:
            yield self._on_signals(pace, rehearsed)

    def _on_simulations(self, pace: budget.Pace, share: float) -> Lesson:
        settings, source = (
            self._settings(pace, share, self.max_steps),
            getattr(self.source, "first", self.source),
        )
        draw_alike = partial(source.draw, of_one=True) if isinstance(source, Patches) else source.draw
        trials = min(_TRIALS_A_STEP * settings.max_steps, _TRIALS)
        simulation = Simulation(
            self.task, self.network, draw_alike, trials, settings.validation_signals, self.seed
        )
        return Lesson(simulation, self._objective(supervised=True), settings, self.seed)

    def _denoising(self, effort: float) -> Lesson:
        """Its examples are scaled as the layers scale them, to a mean square of one."""
        threshold, X = self.network.threshold, self.source.sample().X
        assert X is not None
        X = X[X.any(axis=1)] * as_real(threshold_units(self.network), "units")
        X = (X / norms(X)[:, None] * math.sqrt(X.shape[1])).astype(np.float32).reshape(-1, *threshold.shape)
        side = math.inf if threshold.by_position else round(_ENTRIES_A_PATCH ** (1 / len(threshold._axes)))
        sides = tuple(int(min(size, side)) for size in threshold.shape)
        pace = budget.denoising(sides)
        steps = math.ceil(effort * budget.default_settings(pace, _DENOISING_SHARE).max_steps)
        settings = self._settings(pace, _DENOISING_SHARE, min(steps, self.max_steps or steps))
        recordings = [Recording(np.empty((0, *x.shape)), x) for x in [*X, *X][: max(len(X), 2)]]
        patches = Patches(recordings, sides, settings.validation_signals, self.seed)
        return Lesson(patches, DenoisingObjective(shape=sides), settings, self.seed)

    def _on_signals(self, pace: budget.Pace, rehearsed: float) -> Lesson:
        source, supervised = self.source, self.source.held_back.X is not None
        if rehearsed:
            pace = replace(pace, learning_rate=_RATE_AFTER_REHEARSAL * pace.learning_rate)
        if isinstance(source, Loaded):
            pace = replace(pace, batch=(source.batch_size, source.batch_size))
        is_recorded = isinstance(source, Patches) and supervised
        if is_recorded:
            most = min(max(_STEPS_A_PATCH * source.trained_on, _FEWEST_STEPS), pace.most_steps)
            pace = replace(pace, most_steps=most, batch=(pace.batch[0], _PATCHES_A_STEP))
        settings = self._settings(pace, 1 - rehearsed, self.max_steps)
        if is_recorded and rehearsed:  # a few patches would pick a step by luck, before the rate has fallen
            settings.validate_every = settings.max_steps
        source = Varied(source) if is_recorded and not self.task.loss.is_for_counts else source
        return Lesson(source, self._objective(supervised), settings, self.seed)

    def _effort(self, pace: budget.Pace, share: float) -> float:
        """The share of the usual steps that `max_steps` allows."""
        return min((self.max_steps or math.inf) / budget.default_settings(pace, share).max_steps, 1)

    def _settings(self, pace: budget.Pace, share: float, steps: int | None) -> TrainerSettings:
        settings = budget.default_settings(pace, share, steps)
        settings.dtype = "float64" if self.task.matrix.like.dtype == torch.float64 else "float32"
        return settings

    def _objective(self, supervised: bool) -> Objective:
        if self.measure is not None:
            return Objective(self.measure, supervised)
        if isinstance(self.network, RecurrentThresholding):
            grid = self.network._grid()
            fine = tuple(grid.upsample * size for size in grid.grid)
            return BlurredObjective(shape=fine, deviation=max(grid.upsample / 2, 1))
        kind = ThresholdObjective if isinstance(self.network, LearnedThresholding) else Objective
        return kind(supervised=supervised)
