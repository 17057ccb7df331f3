"""A *world* says what a simulated signal holds, for an A whose atoms overlap their neighbours."""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from unrolled.core.arrays import Array
from unrolled.nn.operators.convolution import Convolved
from unrolled.operators import Convolution
from unrolled.training.given import GivenSignals
from unrolled.training.task import Task


class World(NamedTuple):
    """Each field is fitted as a number from 0 to 1, which `of` spreads over its range."""

    density: float  # sources a measurement
    brightness: float  # the norm of what a source adds to y, in deviations of the noise
    spread: float  # the deviation of the logarithm of that
    followers: float  # how many more sources come in a burst with the first
    gap: float  # how far off, in widths of an atom
    stretch: float  # of the true kernel against the given one
    rise: float  # the deviation of a further blur of it, in widths of an atom
    power: float  # to which the instrument raises a bright signal, as fluorescent indicators do
    drift: float  # the deviation of the background, in those of the noise
    drift_length: float  # as a share of a patch
    level: float  # of a background of counts that is not known

    @classmethod
    def of(cls, shares: Array) -> "World":
        own = cls(*shares)
        off = 2 * own.stretch - 1
        # The plain case is likeliest: even sources, no bursts, the given kernel and a linear response.
        return cls(
            density=_between(5e-4, 0.3, own.density),
            brightness=_between(1, 3000, own.brightness),
            spread=own.spread**2,
            followers=6 * own.followers**4,
            gap=_between(0.02, 1, own.gap),
            stretch=2.5 ** (off * abs(off)),
            rise=0.2 * own.rise**3,
            power=max(2.5 * own.power - 0.25, 1),
            drift=_between(0.03, 10, own.drift),
            drift_length=_between(0.03, 1, own.drift_length),
            level=_between(0.1, 1e4, own.level),
        )

    @property
    def size(self) -> float:
        """About the root mean square of its y."""
        return math.hypot(1, self.brightness * math.sqrt(self.density * (1 + self.followers)))


def _between(least: float, most: float, share: float) -> float:
    return least * (most / least) ** share


class Simulator:
    """Pairs from a world, with noise of deviation one unless they are counts. `widths` are an atom's."""

    def __init__(self, task: Task, widths: Array) -> None:
        self.task, self.widths, n = task, widths, task.matrix.shape[1]
        self.norm = math.sqrt(task.matrix.spectrum.column_energy)
        atom = np.abs(task.measured(np.eye(1, n, n // 2)))
        self.peak, self.area = atom.max(), atom.sum() / atom.max()

    def __call__(self, world: World, count: int, rng: np.random.Generator) -> GivenSignals:
        task, matrix = self.task, self.task.matrix
        level = world.level if task.loss.is_for_counts and isinstance(task.background, str) else task.level
        noise = math.sqrt(level + 1) if task.loss.is_for_counts else 1.0
        amplitude = world.brightness * noise / self.norm
        assert task.shape is not None
        if isinstance(matrix, Convolved):  # sources beyond a patch reach into it
            s, margins = matrix.upsample, np.array(matrix.widths) // 2 + 1
            X = amplitude * self._sources(world, count, np.add(task.shape, 2 * s * margins), s, rng)
            Y = self._true_instrument(world, X.shape[1:]) @ X
            Y = matrix.layout.signals(Y[(..., *map(slice, margins, -margins))])
            X = X[(..., *map(slice, s * margins, -s * margins))].reshape(count, -1)
        else:
            X = amplitude * self._sources(world, count, np.array(task.shape), 1, rng).reshape(count, -1)
            Y = task.measured(X)
        if world.power > 1:  # y keeps its size at the usual height of a peak, in units of a single source's
            usual = 1 + world.followers + world.density * self.area
            Y = Y * ((1 + np.abs(Y) / (amplitude * self.peak)) / (1 + usual)) ** (world.power - 1)
        drift = world.drift * noise * np.array([task.drift(rng, world.drift_length) for _ in Y])
        return GivenSignals(task.with_noise(Y + level + drift, 1.0, rng), X)

    def _sources(self, world: World, count: int, shape: Array, s: int, rng: np.random.Generator) -> Array:
        """On a finer grid a source lies anywhere, and is shared among the entries around it."""
        bursts = rng.poisson(count * world.density * np.prod(shape / s) / (1 + world.followers))
        sizes = rng.geometric(1 / (1 + world.followers), bursts)
        signals = rng.integers(count, size=bursts).repeat(sizes)
        places = (shape * rng.random((bursts, len(shape)))).repeat(sizes, axis=0)
        places += world.gap * self.widths * rng.standard_normal(places.shape)
        corners, rest = np.divmod(places if s > 1 else np.floor(places), 1)
        heights, X = np.exp(world.spread * rng.standard_normal(len(places))), np.zeros((count, *shape))
        for step in product((0, 1), repeat=len(shape)):
            index = (corners.astype(int) + step) % shape
            np.add.at(X, (signals, *index.T), heights * np.where(step, rest, 1 - rest).prod(axis=1))
        return X

    def _true_instrument(self, world: World, shape: tuple[int, ...]) -> Convolution:
        """The kernel stretched about its centre and blurred, and scaled to hold the given one once."""
        given: Any = self.task.matrix.instrument
        blur, centre = world.rise * self.widths, np.array(given.centre)
        before, after = (
            np.ceil(max(world.stretch, 1) * reach + 2 * blur).astype(int)
            for reach in (centre, given.kernel.shape - centre - 1)
        )
        before = np.minimum(before, np.subtract(shape, 1) // 2)
        offsets = np.mgrid[tuple(map(slice, -before, np.minimum(after + 1, shape - before)))]
        nominal, kernel = (
            ndimage.map_coordinates(given.kernel + 0.0, (offsets.T / stretch + centre).T, order=1)
            for stretch in (1, world.stretch)
        )
        kernel = ndimage.gaussian_filter(kernel, blur, mode="constant")
        share = np.vdot(nominal, kernel).real / np.vdot(nominal, nominal).real
        return Convolution(kernel / max(share, 0.1), tuple(before), given.upsample)
