"""The signals that a user hands to `fit`: checked, and split into two parts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from unrolled.core.arrays import Array
from unrolled.core.batch import SignalBatch
from unrolled.core.checks import as_numbers, as_real
from unrolled.core.errors import InputError, option
from unrolled.core.labels import Axis, lined_up
from unrolled.core.layout import Layout
from unrolled.nn.operators.base import flat_shape
from unrolled.training.data import Batch

EXAMPLES = option("examples", in_python="x")
SHARE_HELD_BACK, SAMPLE = 0.2, 1000


@dataclass(frozen=True)
class GivenSignals:
    """Measurements Y, one signal a row, and the true X where it is known."""

    Y: Array
    X: Array | None

    @classmethod
    def joined(cls, parts: Sequence["GivenSignals"]) -> "GivenSignals":
        """All of them as one, if they are enough to learn from."""
        if (count := sum(map(len, parts))) < 2:
            raise InputError(
                f"The number of signals that are not zero is {count}, but learning needs at least 2, "
                "and does best with hundreds. To recover a single signal, use solve."
            )
        if len(parts) == 1:
            return parts[0]
        examples = [part.X for part in parts if part.X is not None]
        return cls(np.concatenate([part.Y for part in parts]), np.concatenate(examples) if examples else None)

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, rows: Array) -> "GivenSignals":
        return GivenSignals(self.Y[rows], None if self.X is None else self.X[rows])

    def split(self, most_held_back: int, seed: int) -> tuple["GivenSignals", "GivenSignals"]:
        """The signals to train on, and those to hold back."""
        order = np.random.default_rng(seed).permutation(len(self))
        count = int(np.clip(SHARE_HELD_BACK * len(self), 1, most_held_back))
        return self[order[count:]], self[order[:count]]

    def batch(self, dtype: str) -> Batch:
        """As tensors. Without examples x has no columns, and k is the network's own."""
        X = np.empty((len(self), 0)) if self.X is None else self.X
        return torch.from_numpy(X.astype(dtype)), torch.from_numpy(self.Y.astype(dtype)), None


class Source:
    """Signals to train on, with others that are held back. `trained_on` is how many there are."""

    held_back: GivenSignals
    trained_on: int

    @property
    def notes(self) -> list[str]:
        """What the report should say of them."""
        return []

    def draw(self, rng: np.random.Generator, count: int) -> GivenSignals:
        raise NotImplementedError

    def sample(self) -> GivenSignals:
        """Some hundreds of the signals to train on."""
        return self.draw(np.random.default_rng(0), min(self.trained_on, SAMPLE))

    def close(self) -> None:
        """End whatever reads the signals."""


class Rows(Source):
    """Signals of one size, of which some are held back whole."""

    def __init__(self, signals: GivenSignals, most_held_back: int, seed: int) -> None:
        self.training, self.held_back = GivenSignals.joined([signals]).split(most_held_back, seed)
        self.trained_on = len(self.training)

    def draw(self, rng: np.random.Generator, count: int) -> GivenSignals:
        return self.training[rng.integers(self.trained_on, size=count)]

    def sample(self) -> GivenSignals:
        return self.training[np.arange(min(self.trained_on, SAMPLE))]


class Noisy(Source):
    """Examples with clean measurements, which get new noise each time that they are drawn."""

    def __init__(
        self, clean: Source, noisy: Callable[[Array, np.random.Generator], Array], seed: int
    ) -> None:
        self.clean, self.noisy, self.trained_on = clean, noisy, clean.trained_on
        self.held_back = replace(clean.held_back, Y=noisy(clean.held_back.Y, np.random.default_rng(seed)))

    def draw(self, rng: np.random.Generator, count: int) -> GivenSignals:
        signals = self.clean.draw(rng, count)
        return replace(signals, Y=self.noisy(signals.Y, rng))

    def sample(self) -> GivenSignals:
        return self.clean.sample()


@dataclass(frozen=True)
class SignalReader:
    """Checks signals against A's layout and labels and the shape of x, and flattens them.

    A `known` background is exchanged for an even `level`, which keeps the noise of counts about as it was.
    """

    layout: Layout
    measure: Callable[[Array], Array]
    axes: tuple[Axis, Axis]
    shape: tuple[int, ...] | None
    known: Any = None
    level: float = 0.0
    is_for_counts: bool = False

    def read(self, y: Any, x: Any) -> GivenSignals:
        """Measurements, examples or pairs. Signals that measure zero teach nothing, and are left out."""
        x = lined_up(lined_up(x, -1, "x", self.axes[1]), -2, "x", Axis.of(y, -2, "the signals of y"))
        X = (
            None
            if x is None
            else _as_examples(x, math.prod(self.layout.x_shape), self.shape or self.layout.x_shape)
        )
        Y = self.measure(X) if y is None and X is not None else self._measurements(y)
        if X is not None and len(X) != len(Y):
            raise InputError(
                f"{EXAMPLES} holds {len(X)} signals and y holds {len(Y)}, but together they must be pairs. "
                "Give as many of each, or only one of the two."
            )
        return GivenSignals(Y, X)[np.flatnonzero(Y.any(axis=1))]

    def _measurements(self, y: Any) -> Array:
        Y = self._flat(y)
        _check_finite(Y, "y")
        if self.is_for_counts and Y.min(initial=0) < 0:
            raise InputError(f"{option('loss', 'poisson')} needs counts, but y holds {Y.min():g}.")
        if self.known is None:
            return Y
        try:
            known = np.broadcast_to(self.known, as_numbers(y, "y").shape)
        except ValueError:
            raise InputError(
                f"{option('background')} has shape {np.shape(self.known)}, but must be one number, or "
                f"broadcast to the shape of y, which is {np.shape(y)}."
            ) from None
        return (Y - self._flat(known) + self.level).clip(min=0 if self.is_for_counts else None)

    def _flat(self, y: Any) -> Array:
        m = flat_shape(self.layout)[0]
        return SignalBatch(self.layout.signals(y), m, False, self.axes).Y.reshape(-1, m)


def _as_examples(x: Any, n: int, shape: tuple[int, ...] | None) -> Array:
    X = as_real(x, "x")
    if X.shape[-1:] != (n,) and (shape is None or X.shape[-len(shape) :] != shape):
        advice = " Pass x.T." if X.ndim == 2 and len(X) == n else ""
        raise InputError(
            f"{EXAMPLES} has shape {X.shape}, but A has {n} columns, so it must be (signals, {n}), or a "
            f"stack of arrays of the given {option('shape')}.{advice}"
        )
    X = X.reshape(-1, n)
    _check_finite(X, EXAMPLES)
    if len(rows := np.flatnonzero((X < 0).any(axis=1))):
        raise InputError(
            f"{EXAMPLES} holds {X[rows[0]].min():g} in signal {rows[0]}, but examples must not be negative. "
            "If that is only noise, clip it to zero."
        )
    return X


def _check_finite(signals: Array, name: str) -> None:
    if len(rows := np.flatnonzero(~np.isfinite(signals).all(axis=1))):
        entry = np.flatnonzero(~np.isfinite(signals[rows[0]]))[0]
        raise InputError(
            f"{name} holds NaN or Inf in {len(rows)} of its signals, first at entry {entry} of signal "
            f"{rows[0]}, but every entry must be finite. Leave those signals out, or cut them there."
        )
