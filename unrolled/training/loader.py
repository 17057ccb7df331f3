"""A user's `DataLoader` as the signals of `fit`. It is read batch by batch, and never held whole."""

from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from torch.utils.data import DataLoader

from unrolled.core.errors import InputError
from unrolled.training.given import GivenSignals, Rows, SignalReader, Source

# So many signals are read for each one that is held back.
_SAMPLED_PER_HELD_BACK = 5


class Loaded(Source):
    """Training on the loader's own batches, over and over, without the signals that are held back.

    Those come from its first batches. A loader may shuffle, so later they are known by their values: by x,
    if that tells them apart, since y may come with new noise each time.
    """

    def __init__(self, loader: DataLoader, reader: SignalReader, most_held_back: int, seed: int) -> None:
        self.loader, self.reader = loader, reader
        sample: list[GivenSignals] = []
        for signals in self._read():
            sample.append(signals)
            if sum(map(len, sample)) >= _SAMPLED_PER_HELD_BACK * most_held_back:
                break
        self.batch_size = max(map(len, sample), default=0)
        self.first = Rows(GivenSignals.joined(sample), most_held_back, seed)
        self.held_back = self.first.held_back
        examples = [row.tobytes() for signals in sample if signals.X is not None for row in signals.X]
        self._goes_by_x = 2 * len(set(examples)) > len(examples)
        self._withheld = set(self._keys(self.held_back))
        self._batches = self._endless()
        self.trained_on = 0

    def draw(self, rng: np.random.Generator, count: int) -> GivenSignals:
        """The loader's next batch, whatever is asked for."""
        return next(self._batches)

    def sample(self) -> GivenSignals:
        return self.first.sample()

    def close(self) -> None:
        self._batches.close()  # which ends the loader's workers

    def _endless(self) -> Generator[GivenSignals, None, None]:
        while True:
            count = 0
            for signals in self._read():
                kept = signals[np.flatnonzero([key not in self._withheld for key in self._keys(signals)])]
                count += len(kept)
                self.trained_on = max(self.trained_on, count)
                if len(kept):
                    yield kept
            if not count:
                raise InputError(
                    "The loader gave no signals to train on, other than those held back. It must have "
                    "different signals, and give them again whenever it is read."
                )

    def _read(self) -> Iterator[GivenSignals]:
        for number, item in enumerate(self.loader):
            try:
                yield self.reader.read(*as_pair(item))
            except InputError as error:
                raise InputError(
                    f"In batch {number} of the loader, which gives y or (y, x): {error}"
                ) from None

    def _keys(self, signals: GivenSignals) -> list[bytes]:
        return [
            row.tobytes() for row in (signals.X if self._goes_by_x and signals.X is not None else signals.Y)
        ]


def as_pair(item: Any) -> tuple[Any, Any]:
    parts = list(item) if isinstance(item, list | tuple) else [item]
    if isinstance(item, dict) or len(parts) not in (1, 2):
        given = "a dict" if isinstance(item, dict) else f"{len(parts)} parts"
        raise InputError(f"It has {given}. Let the data set or a collate_fn return just those.")
    return parts[0], parts[1] if len(parts) == 2 else None
