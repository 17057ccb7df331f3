"""Long signals and large images, cut into patches of one size."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from unrolled.core.arrays import Array
from unrolled.core.errors import InputError
from unrolled.core.layout import Shape
from unrolled.nn.operators.convolution import Convolved
from unrolled.training.given import SHARE_HELD_BACK, GivenSignals, Source

# By the number of axes: the sides of a patch in widths of an atom, and their least and most measurements.
_SIDES = {1: (12, 256, 8192), 2: (3.4, 24, 96), 3: (2.5, 12, 32)}
_MANY = 40  # of so many signals, whole ones are held back. Of fewer, the end of each


class Recording(NamedTuple):
    """y as (parts, *grid), and x in its own shape if it is known."""

    y: Array
    x: Array | None

    @property
    def grid(self) -> Shape:
        return self.y.shape[1:]

    def cut(self, corner: Sequence[int], sides: Shape) -> "Recording":
        s = 1 if self.x is None else len(self.x) // self.grid[0]
        window = [slice(start, start + side) for start, side in zip(corner, sides, strict=True)]
        fine = tuple(slice(s * each.start, s * each.stop) for each in window)
        return Recording(self.y[(slice(None), *window)], None if self.x is None else self.x[fine])


def patch_sides(matrix: Convolved, grids: Sequence[Shape]) -> Shape:
    """Enough for an atom and its surroundings, but no more than most of the signals have."""
    widths, least, most = _SIDES[len(matrix.grid)]
    usual = np.quantile(grids, 0.25, axis=0, method="higher")
    sides = np.minimum(np.clip(np.multiply(widths, matrix.widths), least, most), usual)
    if len(grids) < _MANY and sides[0] > usual[0] / 2:  # so that a part can be held back
        sides[0] = usual[0] // 2
    kernel = np.ceil(np.divide(matrix.instrument.kernel.shape, matrix.upsample))
    if (usual < kernel).any():
        raise InputError(
            f"The kernel covers {tuple(map(int, kernel))} measurements, which is more than a signal of y "
            f"has: that is {tuple(map(int, usual))}. Crop the kernel, or move the axes that it blurs to the "
            "end of y."
        )
    return tuple(np.maximum(sides, kernel).astype(int).tolist())


class Patches(Source):
    """Random patches to train on, and fixed ones to hold back. Signals too small for one are left out."""

    def __init__(self, recordings: Sequence[Recording], sides: Shape, most_held_back: int, seed: int) -> None:
        self.sides, rng = sides, np.random.default_rng(seed)
        self.training, held_back = _split(
            [each for each in recordings if np.greater_equal(each.grid, sides).all()], sides[0], rng
        )
        corners = [
            (each, corner)
            for each in held_back
            for corner in product(
                *(range(0, size - side + 1, side) for size, side in zip(each.grid, sides, strict=True))
            )
        ]
        self.held_back = self._joined([corners[i] for i in rng.permutation(len(corners))[:most_held_back]])
        sizes = np.array([math.prod(each.grid) for each in self.training])
        self._shares, self.trained_on = sizes / sizes.sum(), int(sizes.sum()) // math.prod(sides)

    def draw(self, rng: np.random.Generator, count: int, of_one: bool = False) -> GivenSignals:
        chosen = np.broadcast_to(
            rng.choice(len(self.training), 1 if of_one else count, p=self._shares), count
        )
        recordings = [self.training[i] for i in chosen]
        return self._joined(
            [(each, rng.integers(np.subtract(each.grid, self.sides) + 1)) for each in recordings]
        )

    def _joined(self, places: Sequence[tuple[Recording, Sequence[int]]]) -> GivenSignals:
        patches = [each.cut(corner, self.sides) for each, corner in places]
        X = [each.x.ravel() for each in patches if each.x is not None]
        return GivenSignals(np.array([each.y.ravel() for each in patches]), np.array(X) if X else None)


class Varied(Source):
    """Pairs that are harder to learn by heart: some get more noise, and some have part of another added."""

    def __init__(self, pairs: Source) -> None:
        self.pairs, self.held_back, self.trained_on = pairs, pairs.held_back, pairs.trained_on

    def draw(self, rng: np.random.Generator, count: int) -> GivenSignals:
        first, second = self.pairs.draw(rng, count), self.pairs.draw(rng, count)
        assert first.X is not None and second.X is not None
        share, more_noise = (rng.uniform(-1, 1, (count, 1)).clip(min=0) for _ in range(2))
        Y = first.Y + share * second.Y
        roughness = np.median(np.abs(np.diff(Y)), axis=1, keepdims=True)
        return GivenSignals(
            Y + more_noise * roughness * rng.standard_normal(Y.shape), first.X + share * second.X
        )


def _split(
    recordings: list[Recording], side: int, rng: np.random.Generator
) -> tuple[list[Recording], list[Recording]]:
    training, held_back = [], []
    if len(recordings) < _MANY and all(each.grid[0] >= 2 * side for each in recordings):
        for each in recordings:
            end, rest = max(round(SHARE_HELD_BACK * each.grid[0]), side), each.grid[1:]
            training.append(each.cut([0] * len(each.grid), (each.grid[0] - end, *rest)))
            held_back.append(each.cut([each.grid[0] - end, *[0] * len(rest)], (end, *rest)))
    else:
        shuffled = [recordings[i] for i in rng.permutation(len(recordings))]
        count = max(round(SHARE_HELD_BACK * len(shuffled)), 1)
        training, held_back = shuffled[count:], shuffled[:count]
    if not training:
        raise InputError(
            "There is too little to learn from: learning needs two signals that are not zero, or one that is "
            "twice as long as the kernel. To recover a short signal, use solve."
        )
    return training, held_back


def gain_of(recording: Recording, clean: Array, widths: list[int]) -> float:
    """The multiple of the clean measurements that y holds, in a band that delays and drifts miss."""

    def band(planes: Array) -> Array:
        narrow, wide = (ndimage.uniform_filter(planes, [1, *np.multiply(each, widths)]) for each in (1, 6))
        return narrow - wide

    return (
        float(np.vdot(band(recording.y), band(clean)) / np.sum(band(clean) ** 2)) if clean.any() else math.nan
    )
