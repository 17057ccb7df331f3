"""A solver's problem for signals of one shape, with the way from the caller's arrays to it and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from unrolled.core.arrays import Array, times
from unrolled.core.batch import SignalBatch, axes_of
from unrolled.core.checks import as_numbers
from unrolled.core.errors import InputError, option
from unrolled.core.layout import Shape, flattened
from unrolled.core.result import Result
from unrolled.parallel.threads import serial_blas
from unrolled.solvers.arguments import pose
from unrolled.solvers.plan import Planner
from unrolled.solvers.refusals import check_noise
from unrolled.solvers.signals import Signals


class Setting:
    """`arguments` are those of `Solver`, and `background` is the kind that is fitted, or None."""

    def __init__(
        self, A: Any, y_shape: Shape | None, background: str | None, arguments: dict[str, Any]
    ) -> None:
        self.axes = axes_of(A)
        with serial_blas():
            matrix, self.layout = flattened(A, y_shape)
            arguments = arguments | {"choice": arguments["choice"].moved_to(A, y_shape, background)}
            self.planner = Planner(*pose(matrix, self.layout, self.axes, background, **arguments))
            self.planner.usual_plan()
        self.n = matrix.shape[1]

    def signals(
        self, y: Any, tol: float | None, has_gaps: bool, weights: Any, noise: Any, x0: Any, background: Any
    ) -> Signals:
        """`background` is a known one, or None."""
        problem, layout = self.planner.problem, self.layout
        given = SignalBatch(layout.signals(y), problem.A.m, layout.is_single, self.axes)
        if noise is not None:
            check_noise(problem)
        return Signals(
            given,
            given.tolerance(tol),
            None if noise is None else given.noises(noise),
            None if x0 is None else given.starts(layout.atoms(x0), self.n),
            None if weights is None else given.weights(layout.weights(weights)),
            has_gaps,
            None if background is None else given.backgrounds(self._spread(background, y)),
        )

    def _spread(self, background: Any, y: Any) -> Any:
        """A known background with a signal along the last axis. It is broadcast as in `y - background`."""
        if self.layout.is_plain:
            return background
        values = as_numbers(background, "background")
        try:
            own = np.broadcast_to(values, np.broadcast_shapes(values.shape, self.layout.y_shape))
            np.broadcast_to(own, np.shape(y))
        except ValueError:
            raise InputError(
                f"{option('background')} has shape {values.shape}, but must be one number, or broadcast to "
                f"the shape of y, which is {np.shape(y)}."
            ) from None
        return self.layout.signals(own, "background")

    def result(self, flat: Result, y: Any) -> Result:
        """The result in the caller's shapes. So far its `background` holds the amounts of those atoms."""
        atoms = self.planner.problem.background
        if atoms is not None:
            leading, amounts = np.shape(flat.status), flat.background
            if atoms.shape[1] == 1:  # a view, since a movie's may not fit in memory
                level: Array = (amounts * atoms.data[0]).reshape(leading + (1,) * len(self.layout.y_shape))
                background = np.broadcast_to(level, leading + self.layout.y_shape)
            else:
                background = self.layout.as_measured(times(atoms, amounts), leading)
            flat = replace(flat, background=background)
        return self.layout.shaped(flat, y)
