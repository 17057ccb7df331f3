"""Which network suits a task, and the lessons in which it learns."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from unrolled.core.arrays import norms
from unrolled.nn.functional import row_norms
from unrolled.nn.network import Network
from unrolled.nn.networks.learned_threshold import LearnedThresholding
from unrolled.nn.networks.recurrent_threshold import RecurrentThresholding
from unrolled.nn.objectives import Measure, Objective
from unrolled.nn.operators.convolution import Convolved
from unrolled.nn.thresholds.atoms import AtomThreshold
from unrolled.nn.thresholds.groups import GroupThreshold
from unrolled.nn.thresholds.neighbours import NeighbourThreshold
from unrolled.solvers.solver import solve
from unrolled.training import budget
from unrolled.training.data import Batch, Streams
from unrolled.training.given import GivenSignals, Source
from unrolled.training.groups import find_groups
from unrolled.training.loader import Loaded
from unrolled.training.objectives import BlurredObjective, DenoisingObjective, ThresholdObjective
from unrolled.training.patches import Patches, Recording
from unrolled.training.settings import TrainerSettings
from unrolled.training.simulation import Simulation
from unrolled.training.task import Task

_SETTLED = 0.1  # the network's tol. On digits it saves over half the layers, and costs under 0.1 dB.
# Adam's rate for constants and the shipped thresholds, which scale their weights down, and for ordinary layers.
_RATE, _OWN_THRESHOLDS_RATE = 0.03, 0.006
_RATE_AFTER_REHEARSAL = 0.4  # as a share of that
_EVEN_COLUMNS = 2.0  # up to this ratio of norms, each atom's own size makes up for the difference
_DENOISING_SHARE, _SIMULATION_SHARE = (
    0.25,
    0.55,
)  # of the time, where a lesson on the signals themselves follows
_STEPS_A_PATCH = 4
_ENTRIES_A_PATCH, _SAMPLE, _TRIALS = 1024, 1000, 2400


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


def pace_of(task: Task, network: Network | None) -> budget.Pace:
    """That of a given network, or of the one that `untrained` will build."""
    if isinstance(network, RecurrentThresholding) or (network is None and task.is_local):
        phases = task.matrix.channels[1] if isinstance(task.matrix, Convolved) else 1
        return budget.recurrent(task.matrix, 5 if network is None else network.depth, phases)
    is_shipped = isinstance(getattr(network, "threshold", None), AtomThreshold | None)
    is_factorised = task.matrix.is_dense and task.loss.is_quadratic and not isinstance(task.background, str)
    return budget.through_layers(
        task.matrix, task.shape, _RATE if is_shipped else _OWN_THRESHOLDS_RATE, is_factorised
    )


def untrained(task: Task, source: Source, threshold: torch.nn.Module | None) -> Network:
    matrix = task.matrix
    known = {"loss": task.loss.name, "background": task.background}
    if threshold is None and task.is_local:
        return RecurrentThresholding(
            matrix, shape=None if isinstance(matrix, Convolved) else task.shape, **known
        ).eval()
    is_random = matrix.is_dense and matrix.in_numpy().unit.looks_independent
    if threshold is None:
        n = matrix.shape[1]
        threshold = (
            AtomThreshold(n)
            if task.shape is None
            else NeighbourThreshold(task.shape, by_position=matrix.is_dense)
        )

    def build(unit_columns: bool) -> LearnedThresholding:
        return LearnedThresholding(
            matrix,
            threshold=copy.deepcopy(threshold),
            unit_columns=unit_columns,
            search_dtype="float32",
            tol=_SETTLED,
            cautious=task.shape is not None and not is_random,
            **known,
        ).eval()

    @torch.no_grad()
    def error(network: LearnedThresholding) -> float:
        batch, generator = source.held_back.batch("float64"), torch.Generator().manual_seed(0)
        errors = ThresholdObjective(supervised=False).errors(network, *batch, generator)
        return errors.mean().nan_to_num(torch.inf).item()

    # Uneven columns leave open whether x is of one size, or x times their norms. The signals decide.
    lengths = row_norms(matrix.A.T) if matrix.is_dense else matrix.column_energies.sqrt()
    if lengths.max() <= _EVEN_COLUMNS * lengths[lengths > 0].min():
        return build(False)
    return min(build(False), build(True), key=error)


def learn_groups(task: Task, network: Any, source: Source) -> None:
    """Give a network whose atoms have no neighbours a threshold that knows which occur together, if any do."""
    if type(getattr(network, "threshold", None)) is not AtomThreshold:
        return
    n = task.matrix.shape[1]
    sample = _sample(source)
    X = sample.X
    if X is None:  # those that `solve` recovers stand in for examples
        result = solve(
            task.A, task.as_given(sample.Y[: _SAMPLE // 3]), loss=task.loss.name, background=task.background
        )
        X = np.reshape(result.x, (-1, n))[result.converged]
    groups = find_groups(1e-3 * X.max(axis=1, keepdims=True) < X) if len(X) else []
    if groups:
        network.threshold = GroupThreshold(n, groups).to(network.threshold.shared)


def _sample(source: Any) -> GivenSignals:
    """Some of the training signals, each once."""
    source = getattr(source, "clean", getattr(source, "first", source))
    return source.training[np.arange(min(source.trained_on, _SAMPLE))]


@dataclass(frozen=True)
class Course:
    """The lessons of one network. A rehearsal comes first where it teaches more in the time."""

    task: Task
    network: Any
    source: Source
    measure: Measure | None
    has_measurements: bool
    max_steps: int | None
    seed: int

    def lessons(self) -> Iterator[Lesson]:
        network, has_examples = self.network, self.source.held_back.X is not None
        pace, share = pace_of(self.task, network), 1.0
        if isinstance(network, RecurrentThresholding) and self.has_measurements:
            share = _SIMULATION_SHARE if has_examples else 1.0
            settings, effort = self._settings(pace, share)
            simulation = Simulation(
                self.task, network, self._draw_alike(), math.ceil(_TRIALS * min(effort, 1)), self.seed
            )
            yield Lesson(
                simulation.hold_back(settings.validation_signals, self.seed),
                self._objective(True),
                settings,
                self.seed,
            )
            if not has_examples:
                return
            share = 1 - share
        elif (
            has_examples
            and isinstance(getattr(network, "threshold", None), NeighbourThreshold)
            and self.measure is None
        ):
            share = 1 - _DENOISING_SHARE
            yield self._denoising(self._settings(pace, share)[1])
        pace = replace(pace, learning_rate=pace.learning_rate * (_RATE_AFTER_REHEARSAL if share < 1 else 1))
        if isinstance(self.source, Patches):  # a few recordings are soon known by heart
            pace = replace(
                pace,
                steps=(
                    pace.steps[0],
                    int(np.clip(_STEPS_A_PATCH * self.source.trained_on, 200, pace.steps[1])),
                ),
                batch=(pace.batch[0], 16),
            )
        batch = self.source.batch_size if isinstance(self.source, Loaded) else None
        yield Lesson(
            self.source, self._objective(has_examples), self._settings(pace, share, batch)[0], self.seed
        )

    def _settings(
        self, pace: budget.Pace, share: float, batch: int | None = None, effort: float | None = None
    ) -> tuple[TrainerSettings, float]:
        """With the share of the usual steps that they hold."""
        settings = budget.default_settings(pace, share, batch)
        usual, validations = settings.max_steps, settings.max_steps / settings.validate_every
        if self.max_steps is not None:
            settings.max_steps = (
                self.max_steps if effort is None else min(math.ceil(effort * usual), self.max_steps)
            )
            settings.validate_every = min(
                max(math.ceil(settings.max_steps / validations), 10), settings.validate_every
            )
        settings.dtype = "float64" if self.task.matrix.like.dtype == torch.float64 else "float32"
        return settings, settings.max_steps / usual

    def _objective(self, supervised: bool) -> Objective:
        if self.measure is not None:
            return Objective(self.measure, supervised)
        if isinstance(self.network, RecurrentThresholding):
            grid = self.network._grid()
            return BlurredObjective(
                shape=tuple(grid.upsample * size for size in grid.grid), deviation=max(grid.upsample / 2, 1)
            )
        return (ThresholdObjective if isinstance(self.network, LearnedThresholding) else Objective)(
            supervised=supervised
        )

    def _draw_alike(self) -> Callable[[np.random.Generator, int], GivenSignals]:
        source = getattr(self.source, "first", self.source)
        return partial(source.draw, of_one=True) if isinstance(source, Patches) else source.draw

    def _denoising(self, effort: float) -> Lesson:
        """Its examples are scaled as the layers scale them, to a mean square of one."""
        threshold, X = self.network.threshold, _sample(self.source).X
        assert X is not None
        X = X[X.any(axis=1)] * (
            self.network._frame().column_norms.cpu().numpy() if self.network.unit_columns else 1
        )
        X = (X / norms(X)[:, None] * math.sqrt(X.shape[1])).astype(np.float32).reshape(-1, *threshold.shape)
        side = math.inf if threshold.by_position else round(_ENTRIES_A_PATCH ** (1 / len(threshold.axes)))
        sides = tuple(int(min(size, side)) for size in threshold.shape)
        settings = self._settings(budget.denoising(sides), _DENOISING_SHARE, effort=effort)[0]
        recordings = [Recording(np.empty((0, *x.shape)), x) for x in [*X, *X][: max(len(X), 2)]]
        patches = Patches(recordings, sides, settings.validation_signals, self.seed)
        return Lesson(patches, DenoisingObjective(shape=sides), settings, self.seed)
