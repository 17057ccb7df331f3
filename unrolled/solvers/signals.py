"""The signals of a call with their options, read a block at a time."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from unrolled.core.arrays import Array
from unrolled.core.batch import SignalBatch
from unrolled.core.errors import InputError, option
from unrolled.parallel.shared_files import recipe_for
from unrolled.solvers.output import read_block
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch


@dataclass(frozen=True)
class Signals:
    """The signals of a call and their options. Any of the arrays may be a memory map."""

    given: SignalBatch
    tol: float
    noise: Array | None
    starts: Array | None
    weights: Array | None
    has_gaps: bool
    background: Array | None = None

    def read(self, rows: slice, problem: Problem) -> Batch:
        """A gap gets weight zero, whatever was given for it."""
        Y = read_block(self.given.Y, rows)
        W, noise, start = (
            None if each is None else read_block(each, rows)
            for each in (self.weights, self.noise, self.starts)
        )
        if self.has_gaps:
            W = np.where(np.isnan(Y), 0.0, 1.0 if W is None else W)
        if W is not None and not 0 <= W.min() <= W.max() < np.inf:
            row, column = np.argwhere(~(np.isfinite(W) & (W >= 0)))[0]
            raise InputError(
                f"{option('weights')} must be finite and not negative, but is {W[row, column]} at "
                f"measurement {column} of signal {rows.start + row}."
            )
        if start is not None and problem.background is not None:
            start = np.pad(start, ((0, 0), (0, problem.background.shape[1])))
        batch = Batch(Y, self.tol, self.given.dtype, W, noise, start)
        if self.background is None:
            return batch
        known, is_for_counts = read_block(self.background, rows), problem.loss.is_for_counts
        is_usable = np.isfinite(known) & ((known >= 0) | (not is_for_counts))
        if not is_usable.all():
            wanted = "finite" + " and, under counts, not negative" * is_for_counts
            raise InputError(f"{option('background')} must be {wanted}, but holds {known[~is_usable][0]:g}.")
        return replace(batch, background=known) if is_for_counts else replace(batch, Y=Y - known)

    def for_workers(self, problem: Problem) -> Callable[[], Callable[[slice], Batch]] | None:
        """What gives another process its own `read`, or None if the signals are not in files."""
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        recipes = {name: recipe_for(array) for name, array in (arrays | {"Y": self.given.Y}).items()}
        if None in recipes.values():
            return None
        return partial(_reader, self._with(dict.fromkeys(recipes)), recipes, problem)

    def _with(self, arrays: dict[str, Any]) -> "Signals":
        given = copy(self.given)
        given.Y = arrays.pop("Y")
        return replace(self, given=given, **arrays)


def _reader(empty: Signals, recipes: dict[str, Any], problem: Problem) -> Callable[[slice], Batch]:
    return partial(empty._with({name: recipe() for name, recipe in recipes.items()}).read, problem=problem)
