"""From the arguments of `fit` to its `Task`, and to the signals that it learns from."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from unrolled.core.batch import axes_of
from unrolled.core.checks import as_numbers, is_tensor
from unrolled.core.errors import InputError, option
from unrolled.core.layout import Shape, needs_signals
from unrolled.losses import Loss
from unrolled.nn.network import Network
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.operators.conversion import as_torch_operator
from unrolled.nn.operators.convolution import Convolved
from unrolled.nn.thresholds.neighbours import as_shape
from unrolled.operators import Convolution, Fourier
from unrolled.training.device import as_device
from unrolled.training.given import EXAMPLES, Noisy, Rows, SignalReader, Source
from unrolled.training.loader import Loaded, as_pair
from unrolled.training.patches import Patches, Recording, gain_of, patch_sides
from unrolled.training.task import SNR_RANGE_DB, Task

_FEWEST_ROWS = 4
_SAME_UNITS = 0.15  # pairs are taken as they are if y holds A x to within this share


class Given:
    """The signals as they came. `notes` collects what the report should say of how they were taken."""

    def __init__(self, y: Any, x: Any, known: Any) -> None:
        if y is None and x is None:
            raise InputError(f"There is nothing to learn from. Pass measurements y, {EXAMPLES}, or both.")
        if (
            isinstance(x, DataLoader | Dataset)
            or isinstance(y, Dataset)
            or (isinstance(y, DataLoader) and x is not None)
        ):
            raise InputError("A data set goes in one DataLoader of y or of (y, x), as fit(A, loader).")
        self.y, self.x, self.known = y, x, known
        self.notes: list[str] = []

    def task(
        self,
        A: Any,
        shape: Any,
        network: Network | None,
        device: Any,
        loss: Loss,
        kind: str | None,
        snr_db: float | None,
    ) -> Task:
        if getattr(A, "requires_grad", False) and not (
            network is not None and network.matrix.like.requires_grad
        ):
            logging.getLogger("unrolled").warning(
                "fit keeps A fixed. To learn it, pass a network built on it."
            )
        A = A.detach() if is_tensor(A) else A
        matrix = self._matrix(A, network is not None and network.needs_entries)
        like = (matrix if network is None else network.matrix).like
        matrix = matrix.to(like.device if device is None else as_device(device, like.dtype), like.dtype)
        own = matrix.layout.x_shape
        if shape is not None and not isinstance(matrix, Convolved):
            shape = as_shape(shape, matrix.shape[1])
        elif len(own) <= 3 and (len(own) > 1 or isinstance(A, Convolution | Fourier)):
            shape = own
        else:
            shape = getattr(getattr(network, "threshold", network), "shape", None)
        if loss.is_for_counts and not matrix.in_numpy().is_nonnegative:
            raise InputError(
                f"{option('loss', loss.name)} takes A x for mean counts, but A has negative entries."
            )
        level = float(np.mean(self.known)) if loss.is_for_counts and self.known is not None else None
        return Task(A, matrix, shape, loss, kind or level, snr_db)

    def _matrix(self, A: Any, needs_entries: bool) -> TorchOperator:
        y = as_pair(next(iter(self.y)))[0] if isinstance(self.y, DataLoader) and needs_signals(A) else self.y
        if isinstance(A, Convolution) and y is self.y:
            matrix: Any = Convolved(A)
            matrix = matrix.on_grid(patch_sides(matrix, [grid for grid, _, _ in self._parts(A)]))
            return as_torch_operator(matrix, needs_entries=needs_entries)
        if y is None and needs_signals(A):  # a physics tells its size by measuring
            y = A.A(torch.as_tensor(self.x[:1]).float())
        matrix = as_torch_operator(A, y if needs_signals(A) or hasattr(A, "dimsd") else None, needs_entries)
        if matrix.shape[0] < _FEWEST_ROWS or (matrix.is_dense and not matrix.A.any()):
            fault = f"has {matrix.shape[0]} rows" if matrix.shape[0] < _FEWEST_ROWS else "is all zero"
            raise InputError(
                f"A {fault}, but learning needs at least {_FEWEST_ROWS} real measurements. Use solve."
            )
        return matrix

    def source(self, task: Task, most_held_back: int, seed: int) -> Source:
        if isinstance(self.y, DataLoader):
            return Loaded(self.y, self._reader(task), most_held_back, seed)
        if isinstance(task.A, Convolution):
            source: Source = Patches(self._recordings(task), task.matrix.layout.y_shape, most_held_back, seed)
        else:
            source = Rows(self._reader(task).read(self.y, self.x), most_held_back, seed)
        if self.y is not None:
            return source
        if task.snr_db is None and not task.loss.is_for_counts:
            low, high = SNR_RANGE_DB
            self.notes.append(
                f"The examples were given noise from {low:g} to {high:g} dB, or none. If you know yours, "
                "pass snr_db."
            )
        return Noisy(source, task.noisy, seed)

    def _reader(self, task: Task) -> SignalReader:
        return SignalReader(
            task.matrix.layout,
            task.measured,
            axes_of(task.A),
            task.shape,
            self.known,
            task.level,
            task.loss.is_for_counts,
        )

    def _parts(self, A: Convolution) -> list[tuple[Shape, Any, Any]]:
        """The signals in runs of one size, each with the shape of one y."""
        ys, xs = (_as_list(each, A.kernel.ndim) for each in (self.y, self.x))
        if ys and xs and len(ys) != len(xs):
            raise InputError(f"{EXAMPLES} and y must be pairs: two arrays, or two lists of as many signals.")
        pairs = zip(ys or [None] * len(xs), xs or [None] * len(ys), strict=True)
        return [(A._y_shape_of(x.shape) if y is None else A._signal_shape(y.shape), y, x) for y, x in pairs]

    def _recordings(self, task: Task) -> list[Recording]:
        """In A's units, and but for counts each of about the same size, so that all weigh the same."""
        matrix, gains = Convolved(task.A), []
        recordings: list[Any] = []
        for grid, y, x in self._parts(task.A):
            sized = replace(task, matrix=matrix.on_grid(grid), shape=None)
            signals = self._reader(sized).read(y, x)
            for row, own in enumerate(signals.Y.reshape(len(signals), -1, *grid)):
                example = None if signals.X is None else signals.X[row]
                recordings.append(
                    Recording(own, None if example is None else example.reshape(sized.matrix.layout.x_shape))
                )
                if y is not None and example is not None:
                    gains.append(
                        gain_of(recordings[-1], sized.measured(example).reshape(own.shape), matrix.widths)
                    )
        found = np.array([gain for gain in gains if gain > 0])
        if len(found) and np.median(np.abs(np.log(found))) > _SAME_UNITS:
            usual = float(np.median(found))
            self.notes.append(
                f"y holds about {usual:.3g} times A x for the given x. The network answers in A's units, in "
                "which y = A x."
            )
            recordings = [
                Recording(y, x * (gain if usual / 5 < gain < 5 * usual else usual))
                for (y, x), gain in zip(recordings, gains, strict=True)
            ]
        if task.loss.is_for_counts:
            return recordings
        sizes = [
            float(np.std(each.y / np.abs(each.y).max()) or 1) * np.abs(each.y).max() for each in recordings
        ]
        return [
            Recording(y / size, None if x is None else x / size)
            for (y, x), size in zip(recordings, sizes, strict=True)
        ]


def _as_list(signals: Any, axes: int) -> list[Any]:
    if signals is None:
        return []
    is_list = isinstance(signals, list | tuple) and len(signals) and np.ndim(signals[0]) >= axes
    return [as_numbers(each, "a signal") for each in (signals if is_list else [signals])]
