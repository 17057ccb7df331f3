"""Simulated signals that look like a user's measurements, for an A whose atoms overlap their neighbours.

A *world* says how many sources there are, how bright and how bunched, how wrong the kernel is and how the
background drifts. Worlds are fitted by approximate Bayesian computation (Beaumont et al., 2009): simulate
many, keep those whose summaries come closest to those of y, and simulate again near them.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.distance import cdist

from unrolled.core.arrays import Array
from unrolled.nn.networks.recurrent_threshold import RecurrentThresholding
from unrolled.nn.operators.convolution import Convolved
from unrolled.nn.scene import Scene
from unrolled.operators import Convolution
from unrolled.training.given import GivenSignals, Source
from unrolled.training.task import Task

_MEASUREMENTS_A_SUMMARY, _SUMMARIES_OF_Y = 6000, 40
_ROUNDS, _KEPT_SHARE = 6, 0.12
_QUANTILES = (0.002, 0.02, 0.16, 0.5, 0.84, 0.95, 0.99, 0.998)
_EPS, _LAGS = (0.01, 0.1, 1.0, 10.0), (1, 2, 4, 8, 16, 32)
# A world moves by this share of the worlds' own spread in each round, and a little in each draw for training.
_MOVE, _LEAST_MOVE = 0.5, 0.015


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


def _between(least: float, most: float, share: float) -> float:
    return least * (most / least) ** share


class Simulation(Source):
    """Pairs. `draw_alike(rng, count)` gives patches of one of the user's signals."""

    def __init__(
        self,
        task: Task,
        network: RecurrentThresholding,
        draw_alike: Callable[[Any, int], GivenSignals],
        trials: int,
        held_back: int,
        seed: int,
    ) -> None:
        self.task, self.network, rng = task, network, np.random.default_rng(seed)
        self.norm, self.trained_on = math.sqrt(task.matrix.spectrum.column_energy), 10**6
        self.widths = np.array(network._grid().widths) * network._grid().upsample
        self.peak = np.abs(task.measured(np.eye(1, task.matrix.shape[1], task.matrix.shape[1] // 2))).max()
        count = math.ceil(_MEASUREMENTS_A_SUMMARY / task.matrix.shape[0])
        wanted = np.array([self._summary(draw_alike(rng, count).Y) for _ in range(_SUMMARIES_OF_Y)])
        self.worlds, found = rng.random((0, len(World._fields))), wanted[:0]
        size = max(math.ceil(trials / _ROUNDS * min(_MEASUREMENTS_A_SUMMARY / task.matrix.shape[0], 1)), 4)
        for _ in range(_ROUNDS):
            worlds = self._near(rng, size, _MOVE) if len(found) else rng.random((size, len(World._fields)))
            new = np.array([self._summary(self._simulate(World.of(each), count, rng).Y) for each in worlds])
            worlds, found = np.vstack([self.worlds, worlds]), np.vstack([found, new])
            scale = np.subtract(*np.quantile(new, (0.84, 0.16), axis=0)) + 0.02
            closest = np.argsort(cdist(wanted / scale, found / scale, "cityblock"), axis=1)
            kept = closest[:, : math.ceil(_KEPT_SHARE * size / _SUMMARIES_OF_Y) + 1].ravel()
            self.parents, distinct = worlds[kept], np.unique(kept)
            self.worlds, found = worlds[distinct], found[distinct]
        self.held_back = self.draw(rng, held_back)

    def draw(self, rng: np.random.Generator, count: int) -> GivenSignals:
        """Each patch has a world of its own. But for counts, all are scaled to weigh about the same."""
        worlds = [World.of(each) for each in self._near(rng, count, 0.1)]
        parts = [self._simulate(world, 1, rng) for world in worlds]
        sizes = np.array(
            [
                [math.hypot(1, each.brightness * math.sqrt(each.density * (1 + each.followers)))]
                for each in worlds
            ]
        )
        sizes = np.ones(1) if self.task.loss.is_for_counts else sizes
        return GivenSignals(*(np.vstack([getattr(each, name) for each in parts]) / sizes for name in "YX"))

    @property
    def notes(self) -> list[str]:
        usual = World(*np.median([World.of(each) for each in self.parents], axis=0))
        found = (
            f"The simulations have {usual.density:.2g} sources a measurement, of {usual.brightness:.2g} "
            "times the noise"
        )
        if isinstance(self.task.matrix, Convolved):
            found += f", under a kernel {usual.stretch:.2f} times as wide as the given one"
        if usual.power == 1 or self.task.loss.is_for_counts:
            return [f"{found}."]
        return [
            f"{found}.",
            f"y seems to grow as A x to the power {usual.power:.1f}. The network undoes that, so A x will "
            "not match y.",
        ]

    def _near(self, rng: np.random.Generator, count: int, move: float) -> Array:
        parents = self.parents[rng.integers(len(self.parents), size=count)]
        moved = parents + (
            move * self.parents.std(axis=0) + _LEAST_MOVE * move / _MOVE
        ) * rng.standard_normal(parents.shape)
        return 1 - np.abs(1 - np.abs(moved))  # reflected at the ends

    def _simulate(self, world: World, count: int, rng: np.random.Generator) -> GivenSignals:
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
        if world.power > 1 and not task.loss.is_for_counts:
            Y = Y * (0.5 + np.abs(Y) / (2 * amplitude * self.peak)) ** (world.power - 1)
        drift = world.drift * noise * np.array([task.drift(rng, world.drift_length) for _ in Y])
        return GivenSignals(task.with_noise(Y + level + drift, 1.0, rng), X)

    def _sources(self, world: World, count: int, shape: Array, s: int, rng: np.random.Generator) -> Array:
        """On a finer grid a source lies anywhere, and is shared among the entries around it."""
        bursts = rng.poisson(count * world.density * np.prod(shape / s) / (1 + world.followers))
        sizes = rng.geometric(1 / (1 + world.followers), bursts)
        signals, places = (
            np.repeat(each, sizes, axis=0)
            for each in (rng.integers(count, size=bursts), shape * rng.random((bursts, len(shape))))
        )
        places = places + world.gap * self.widths * rng.standard_normal(places.shape)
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

    @torch.no_grad()
    def _summary(self, Y: Array) -> Array:
        """In units of the noise: quantiles of y and its Newton directions, and how y varies by distance."""
        scene = Scene(self.network, self.network._measured(self.task.matrix.signals(Y)))
        y = scene.residual(0 * scene.y, scene.level)
        views = torch.cat([scene.directions(y, y.new_tensor(_EPS))[1], scene.grid.shown(y)], dim=1)
        quantiles = np.quantile(np.sort(views.transpose(0, 1).flatten(1).cpu().numpy()), _QUANTILES, axis=1)
        lines = y.flatten(0, -2) if y.shape[-1] > 1 else y.flatten(1)
        sizes = [
            (lines[:, lag:] - lines[:, :-lag]).square().mean().sqrt()
            for lag in _LAGS
            if 2 * lag <= lines.shape[1]
        ]
        drift = (scene.level - scene.level.mean(dim=-1, keepdim=True)).square().mean().sqrt()
        jumps, heights = (views[:, i].flatten().relu() for i in (1, -1))
        piled = [
            ((jumps**2 * heights.roll(lag)).sum() / (jumps**3).sum().clamp(min=1e-6)) for lag in (2, 4, 8)
        ]
        figures = [
            *sizes,
            *piled,
            drift + 0.1,
            *[scene.noise.mean().to(drift)] * self.task.loss.is_for_counts,
        ]
        logs = (torch.stack(figures) + 1e-3).log().cpu().numpy()
        return np.concatenate([np.arcsinh(quantiles).ravel(), logs, 4 * np.diff(logs[: len(sizes)])])
