"""Simulated pairs that look like a user's measurements.

Worlds are fitted by approximate Bayesian computation (Beaumont et al., 2002): simulate many, keep those whose
summaries come closest to those of y, and simulate again near them.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from unrolled.core.arrays import Array
from unrolled.nn.networks.recurrent_threshold import RecurrentThresholding
from unrolled.nn.operators.convolution import Convolved
from unrolled.training.given import GivenSignals, Source
from unrolled.training.summaries import summary
from unrolled.training.task import Task
from unrolled.training.worlds import Simulator, World

_MEASUREMENTS_A_SUMMARY, _SUMMARIES_OF_Y, _ROUNDS = 6000, 40, 12
# A world moves by this share of the worlds' own spread in each round, and by less in each draw for training.
_MOVE, _MOVE_IN_TRAINING, _LEAST_SPREAD = 0.7, 0.4, 0.03
_POWER, _SURELY_CURVED = World._fields.index("power"), 1.3  # a linear y can pass for a lower power


class Simulation(Source):
    """`draw_alike(rng, count)` gives patches of one of the user's signals. `worlds` holds shares."""

    trained_on = 10**6

    def __init__(
        self,
        task: Task,
        network: RecurrentThresholding,
        draw_alike: Callable[[np.random.Generator, int], GivenSignals],
        trials: int,
        held_back: int,
        seed: int,
    ) -> None:
        grid, rng, share = (
            network._grid(),
            np.random.default_rng(seed),
            _MEASUREMENTS_A_SUMMARY / task.matrix.shape[0],
        )
        self.task, self.simulate = task, Simulator(task, np.multiply(grid.widths, grid.upsample))
        summarise, count = partial(summary, network, width=grid.widths[-1]), math.ceil(share)
        wanted = np.array([summarise(draw_alike(rng, count).Y) for _ in range(_SUMMARIES_OF_Y)])
        size = math.ceil(trials / _ROUNDS * min(share, 1))
        worlds, found = np.zeros((0, len(World._fields))), wanted[:0]
        for _ in range(_ROUNDS):
            new = _near(worlds, rng, size, _MOVE) if len(worlds) else rng.random((2 * size, worlds.shape[1]))
            new[:, _POWER] *= not task.loss.is_for_counts  # photons add up
            summaries = np.array([summarise(self.simulate(World.of(each), count, rng).Y) for each in new])
            worlds, found = np.vstack([worlds, new]), np.vstack([found, summaries])
            scale = np.subtract(*np.quantile(summaries, (0.84, 0.16), axis=0)) + 0.02
            # No two summaries of y get the same world, so that the worlds stay varied.
            kept = linear_sum_assignment(cdist(wanted / scale, found / scale, "cityblock"))[1]
            worlds, found = worlds[kept], found[kept]
        self.worlds = worlds
        worlds[:, _POWER] *= self.usual.power > _SURELY_CURVED
        self.held_back = self.draw(rng, held_back)

    def draw(self, rng: np.random.Generator, count: int) -> GivenSignals:
        """Each patch has a world of its own. But for counts, all are scaled to weigh about the same."""
        worlds = [World.of(each) for each in _near(self.worlds, rng, count, _MOVE_IN_TRAINING)]
        parts = [self.simulate(world, 1, rng) for world in worlds]
        sizes = np.array([[1 if self.task.loss.is_for_counts else each.size] for each in worlds])
        return GivenSignals(*(np.vstack([getattr(each, name) for each in parts]) / sizes for name in "YX"))

    @property
    def usual(self) -> World:
        return World(*np.median([World.of(each) for each in self.worlds], axis=0))

    @property
    def notes(self) -> list[str]:
        usual = self.usual
        sources = f"{usual.density:.2g} sources a measurement, each {usual.brightness:.0f} times the noise"
        kernel = f", and a kernel {usual.stretch:.2f} times as wide" * isinstance(self.task.matrix, Convolved)
        response = (
            f"y seems to grow as A x to the power {usual.power:.1f}. The network undoes that, so A x will "
            "not match y."
        )
        return [f"The simulations have {sources}{kernel}.", *[response] * int(usual.power > 1)]


def _near(worlds: Array, rng: np.random.Generator, count: int, move: float) -> Array:
    """Random steps that follow the worlds' own spread, and so keep what they have in common."""
    steps = (
        rng.standard_normal((count, len(worlds))) @ (worlds - worlds.mean(axis=0)) / math.sqrt(len(worlds))
    )
    steps += _LEAST_SPREAD * rng.standard_normal(steps.shape)
    moved = worlds[rng.integers(len(worlds), size=count)] + move * steps
    return 1 - np.abs(1 - np.abs(moved) % 2)  # reflected at the ends
