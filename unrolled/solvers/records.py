"""What goes into a stage, and what comes out. Every array has one row a signal."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from unrolled.core.arrays import Array


class _Rows:
    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*[each[rows] if type(each) is np.ndarray else each for each in vars(self).values()])


@dataclass
class Batch(_Rows):
    """Some signals, with what the caller said of each.

    Attributes
    ----------
    tol
        The relative residual that counts as an exact fit.
    dtype
        What x is returned in.
    W
        Weights that differ by signal, which multiply the problem's. A gap has weight zero.
    noise
        The norm of the whitened noise.
    start
        A guess at x.
    background
        The known part of the mean of counts. Under any other loss it has been taken off y.
    size, strengths
        Once the units are out: what y was divided by, and the strengths of `ridge` and `smooth`.
    """

    Y: Array
    tol: float
    dtype: type = np.float64
    W: Array | None = None
    noise: Array | None = None
    start: Array | None = None
    size: Any = None
    strengths: Any = None
    background: Array | None = None

    def __len__(self) -> int:
        return len(self.Y)

    @property
    def measurements(self) -> Array:
        return np.full(len(self), self.Y.shape[1]) if self.W is None else np.count_nonzero(self.W, axis=1)

    def by_weights(self, rows: Array) -> list[tuple[Array, Array | None]]:
        """These rows in groups, each with the weights that its signals have in common."""
        if self.W is None:
            return [(rows, None)] if len(rows) else []
        groups: dict[bytes, list[int]] = {}
        for row in rows.tolist():
            groups.setdefault(self.W[row].tobytes(), []).append(row)
        return [(np.array(group), self.W[group[0]]) for group in groups.values()]


class Ending(IntEnum):
    """Why a stage stopped."""

    AT_REST = 0
    UNSETTLED = 1  # it gave up, or a stronger search might go further
    FOUND_NOTHING = 2  # no sparse x explains y
    OUT_OF_STEPS = 3
    BLEW_UP = 4


@dataclass
class Fit(_Rows):
    """x, its residual and the evidence that a stage has for it. Only `judge` makes a status of that.

    Attributes
    ----------
    misfit, cost
        The loss, and the loss with the penalties.
    is_proven
        The stage holds a proof that the judge cannot repeat: a duality gap, or a search of all subsets.
    is_learned
        x is a network's estimate.
    is_trusted
        It is like those of that network's estimates that were tested and proved good.
    is_unsuited
        The method assumes another kind of matrix.
    is_clipped
        Some x explained y until it was cut back to `upper`. A method that ignores bounds would repeat it.
    ignores_outliers
        x minimises the 1-norm, whatever the problem's loss.
    lean
        What message passing saw of the noise, or NaN. See `core.verdict.lean_of`.
    least_cost, least_cost_atoms
        The cost of the optimum on all atoms, or NaN, and how many of them it moves.
    strengths
        Those of the penalties, if the stage chose one.
    """

    X: Array
    R: Array
    iterations: Array
    ending: Array
    misfit: Any = None
    cost: Any = None
    is_proven: Any = None
    is_learned: Any = None
    is_trusted: Any = None
    is_unsuited: Any = None
    is_clipped: Any = None
    ignores_outliers: Any = None
    lean: Any = None
    least_cost: Any = None
    least_cost_atoms: Any = None
    strengths: Any = None
    methods: tuple[str, ...] = field(default=())

    @classmethod
    def at_rest(cls, X: Array, R: Array, iterations: Array | None = None, **evidence: Any) -> "Fit":
        steps = np.zeros(len(X), int) if iterations is None else iterations
        return cls(X, R, steps, np.zeros(len(X), np.int8), **evidence)

    def __len__(self) -> int:
        return len(self.X)

    def __setitem__(self, rows: Any, other: "Fit") -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            if type(own) is np.ndarray and new is not None:
                own[rows] = new

    def completed(self) -> "Fit":
        """With "no" or "unknown" for the evidence that the stage did not give."""
        flags = ("is_proven", "is_learned", "is_trusted", "is_unsuited", "is_clipped", "ignores_outliers")
        blank: dict[str, Any] = {name: np.zeros(len(self), bool) for name in flags}
        blank |= {name: np.full(len(self), np.nan) for name in ("lean", "least_cost", "least_cost_atoms")}
        return replace(self, **{name: value for name, value in blank.items() if getattr(self, name) is None})

    def learn_from(self, other: "Fit") -> None:
        """Take over what another fit of the same signals found out about y, where this one lacks it."""
        for name in ("lean", "least_cost", "least_cost_atoms"):
            np.copyto(getattr(self, name), getattr(other, name), where=np.isnan(getattr(self, name)))
        self.is_clipped |= other.is_clipped
