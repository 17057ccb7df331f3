"""The options that look at all the signals of a call before any is solved: `joint` and `neighbours`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from unrolled.core.checks import as_flag
from unrolled.core.errors import InputError, option
from unrolled.solvers.joint.scene import Scene
from unrolled.solvers.joint.shared import Joint, check_number, find_shared
from unrolled.solvers.neighbours.borrowing import borrowing, check_neighbours
from unrolled.solvers.plan import Planner
from unrolled.solvers.records import Batch
from unrolled.solvers.refusals import check_joint
from unrolled.solvers.signals import Signals

_Read = Callable[[slice], Batch]


@dataclass(frozen=True)
class Together:
    """`number` is that of the shared atoms, if the caller gave it."""

    is_joint: bool
    number: int | None
    has_neighbours: bool

    @classmethod
    def of(cls, joint: Any, neighbours: Any) -> "Together":
        is_flag = isinstance(joint, bool | np.bool_)
        if not (is_flag or (isinstance(joint, Integral) and int(joint) > 0)):
            raise InputError(
                f"{option('joint')} is {joint!r}, but must be true, false or the number of shared atoms."
            )
        return cls(bool(joint), None if is_flag else int(joint), as_flag(neighbours, "neighbours"))

    def study(self, planner: Planner, signals: Signals) -> tuple[Joint | None, _Read]:
        """What answers the signals jointly, if anything does, and what reads them for solving."""
        read, shape = partial(signals.read, problem=planner.problem), signals.given.shape
        if not (self.is_joint or self.has_neighbours):
            return None, read
        if self.is_joint:
            check_joint(planner.problem, planner.method, signals.background is not None)
            check_number(planner.problem, self.number)
        if self.has_neighbours:
            check_neighbours(planner.problem, shape)
        scene = Scene(planner.problem, read, prod(shape))
        joint = find_shared(planner, scene, self.number, self.has_neighbours) if self.is_joint else None
        if not self.has_neighbours:
            return joint, read
        return joint, borrowing(scene, (planner if joint is None else joint.narrow).problem, shape)
