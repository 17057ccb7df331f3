"""What `fit` is told of the instrument: A, the noise and the background."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from unrolled.core.arrays import Array, norms
from unrolled.core.layout import Shape
from unrolled.losses import Loss
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.operators.convolution import Convolved
from unrolled.nn.operators.grid import OnGrid

# Where nothing tells how much noise there is, examples get from this much to that, and some get none.
SNR_RANGE_DB, _NOISE_FREE = (20.0, 50.0), 0.3
# Under a robust loss, up to this share of the measurements is off by about so many deviations.
_MOST_WILD, _WILDNESS = 0.05, 30.0


@dataclass(frozen=True)
class Task:
    """
    Attributes
    ----------
    A
        As the caller gave it.
    matrix
        A for torch. For a convolution it has the size of a patch.
    shape
        How x is laid out, or None if its atoms have no neighbours.
    background
        The kind that is fitted, or the level that training sees in place of a known one, or None.
    """

    A: Any
    matrix: TorchOperator
    shape: Shape | None
    loss: Loss
    background: str | float | None
    snr_db: float | None = None

    @property
    def level(self) -> float:
        return 0.0 if self.background is None or isinstance(self.background, str) else self.background

    @cached_property
    def is_local(self) -> bool:
        """Whether atoms overlap only their neighbours, which calls for a threshold with a memory."""
        if isinstance(self.matrix, Convolved):
            return True
        return self.shape is not None and OnGrid(self.matrix, self.shape).is_local

    @torch.no_grad()
    def measured(self, X: Array) -> Array:
        return self.matrix(torch.tensor(X).to(self.matrix.like)).cpu().double().numpy()

    def noisy(self, Y: Array, rng: np.random.Generator) -> Array:
        """Clean measurements as the instrument would give them."""
        sizes = norms(Y)[:, None] / math.sqrt(Y.shape[1])
        if isinstance(self.background, str):
            heights = sizes * 10 ** rng.uniform(-2, 0, sizes.shape)
            Y = Y + heights * np.array([self.drift(rng, 10 ** rng.uniform(-0.7, 0)) + 3 for _ in Y]).clip(
                min=0
            )
        snr_db = rng.uniform(*SNR_RANGE_DB, sizes.shape) if self.snr_db is None else self.snr_db
        is_noisy = self.snr_db is not None or rng.random(sizes.shape) > _NOISE_FREE
        return self.with_noise(Y + self.level, is_noisy * sizes * 10 ** (-snr_db / 20), rng)

    def with_noise(self, Y: Array, deviation: Any, rng: np.random.Generator) -> Array:
        """Counts bring their own deviation."""
        if self.loss.is_for_counts:
            return self.loss.add_noise(rng, Y.clip(min=0), np.ones(Y.shape))
        is_wild = self.loss.is_robust and rng.random(Y.shape) < _MOST_WILD * rng.random((*Y.shape[:-1], 1))
        return self.loss.add_noise(
            rng, Y, np.broadcast_to(deviation * np.where(is_wild, _WILDNESS, 1), Y.shape)
        )

    def drift(self, rng: np.random.Generator, length: float) -> Array:
        """A flat y of deviation one that varies over this share of its axes. Zero unless it is "smooth"."""
        layout = self.matrix.layout
        if self.background != "smooth":
            return np.zeros(self.matrix.shape[0])
        field = rng.standard_normal(
            (1 + layout.is_complex, *[math.ceil(1 / length) + 3] * len(layout.y_shape))
        )
        for axis, size in enumerate(layout.y_shape, start=1):
            places = 1 + rng.random() + np.arange(size) / (length * size)
            bumps = np.exp(-((places[:, None] - np.arange(field.shape[axis])) ** 2))
            field = np.moveaxis(np.tensordot(bumps / norms(bumps)[:, None], field, (1, axis)), 0, axis)
        return field.ravel()

    def as_given(self, Y: Array) -> Array:
        """Flat rows in the shape that `solve` takes."""
        return self.matrix.layout.as_measured(Y, (len(Y),))
