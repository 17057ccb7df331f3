"""The problem that all signals of a call share: A, the loss, and what is asked of x."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array, support_sizes
from unrolled.core.caching import Caching, once
from unrolled.losses import Loss
from unrolled.operators import Operator
from unrolled.solvers.records import Batch, Fit

AUTO = "auto"
PENALTIES = ("ridge", "smooth")


@dataclass(frozen=True, eq=False)
class Problem(Caching):
    """The fields are the options of `solve`, with atoms as column numbers.

    Free atoms stand apart: they are outside k, pruning, the sum and the penalties. `prune` is None until the
    plan has settled it. A has been divided by `scale`. `selects_atoms` says that the caller gave `keep` or
    `prune=True`, and so asked for the subset search. Without `accepts_any_optimum`, nobody asked for a
    convex problem, so an exact fit that is one of many is no answer. The atoms of a fitted `background` are
    the last of A.
    """

    A: Operator
    loss: Loss
    k: int | None = None
    weights: Array | None = None
    keep: Array = field(default_factory=lambda: np.zeros(0, int))
    prune: bool | None = None
    sum_to_one: bool = False
    upper: Array | None = None
    free: Array = field(default_factory=lambda: np.zeros(0, int))
    ridge: Any = 0.0
    smooth: Any = 0.0
    scale: float = 1.0
    selects_atoms: bool = False
    accepts_any_optimum: bool = True
    background: sparse.csc_array | None = None

    def on_atoms(self, atoms: Array) -> "Problem":
        """The same problem on some atoms in rising order, which include the kept and the free ones."""
        upper = None if self.upper is None else self.upper[atoms]
        keep, free = np.searchsorted(atoms, self.keep), np.searchsorted(atoms, self.free)
        return replace(self, A=self.A.on_atoms(atoms), upper=upper, keep=keep, free=free)

    def reweighted(self, weights: Array) -> "Problem":
        return replace(self, weights=weights if self.weights is None else self.weights * weights)

    def pruning(self, prunes: bool) -> "Problem":
        return replace(self, prune=prunes)

    @property
    def without_sum(self) -> "Problem":
        return self.derived("no sum", lambda: replace(self, sum_to_one=False)) if self.sum_to_one else self

    @once
    def without_upper(self) -> "Problem":
        return replace(self, upper=None)

    def weights_of(self, batch: Batch) -> Array | None:
        """All the weights of each measurement, or None if there are none."""
        if self.weights is None:
            return batch.W
        return np.broadcast_to(self.weights, batch.Y.shape) if batch.W is None else batch.W * self.weights

    @once
    def nonnegative(self) -> Array:
        """A mask of the atoms that are not free."""
        mask = np.ones(self.A.n, bool)
        mask[self.free] = False
        return mask

    @once
    def optional(self) -> Array:
        """A mask of the atoms that a search may leave out."""
        mask = self.nonnegative.copy()
        mask[self.keep] = False
        return mask

    @once
    def most_optional(self) -> int:
        """How many of those k leaves room for."""
        count = int(self.optional.sum())
        return count if self.k is None else min(self.k - len(self.keep), count)

    @once
    def is_convex(self) -> bool:
        """Whether any number of atoms will do, so that there is nothing to search for."""
        is_wide = self.A.m < self.A.n
        return not self.prune and (self.k is None or (self.k >= self.nonnegative.sum() and not is_wide))

    @once
    def penalties(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in PENALTIES if getattr(self, name)}

    @once
    def auto_penalty(self) -> str | None:
        """The penalty whose strength is chosen for each signal."""
        return next((name for name, value in self.penalties.items() if value == AUTO), None)

    @once
    def is_plain(self) -> bool:
        """Whether x is only asked to be nonnegative, and perhaps sparse."""
        return not (self.sum_to_one or self.upper is not None or len(self.free) or self.penalties)

    @once
    def penalty_rows(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The matrices whose products with x are squared by `ridge` and by `smooth`."""
        rows = sparse.eye_array(self.A.n, format="csr")[np.flatnonzero(self.nonnegative)]
        return rows, rows[:-2] - 2 * rows[1:-1] + rows[2:]

    @once
    def weighted_penalty_rows(self) -> list[sparse.csr_array]:
        """Those of the penalties in use, as further rows of A. Their strengths must be numbers."""
        strengths = ((PENALTIES.index(name), value) for name, value in self.penalties.items())
        return [np.sqrt(value) / self.scale * self.penalty_rows[which] for which, value in strengths]

    @once
    def has_standard_form(self) -> bool:
        """Whether all but `upper` can be written into one matrix, for a method to solve."""
        if self.loss.is_quadratic:
            return self.auto_penalty is None
        return not self.loss.is_smooth and not len(self.free)

    def can_sum_to_one(self) -> bool:
        return not self.sum_to_one or self.largest_sum >= 1 - self.A.n * np.finfo(float).eps

    @once
    def largest_sum(self) -> float:
        """The most that x can sum to within `upper` and k."""
        upper = np.where(self.nonnegative, np.inf if self.upper is None else self.upper, 0)
        return upper[self.keep].sum() + np.sort(upper[self.optional])[::-1][: self.most_optional].sum()

    # The rest is for a batch without its units, whose X is x times scale / size.

    def total(self, batch: Batch) -> Array:
        """What a sum of one is in each signal's units."""
        return self.scale / batch.size

    def bounds(self, batch: Batch) -> Array:
        """`upper` in each signal's units."""
        if self.upper is None:
            return np.broadcast_to(np.inf, (len(batch), self.A.n))
        return self.upper * self.total(batch)[:, None]

    def used(self, X: Array) -> Array:
        """How many atoms count towards k."""
        return support_sizes(X[:, self.nonnegative] if len(self.free) else X)

    def moving(self, batch: Batch, X: Array) -> Array:
        """How many atoms follow y: those that are not free, and at neither bound."""
        if self.upper is None and not len(self.free):
            return support_sizes(X)
        return support_sizes(self.nonnegative & (X != 0) & (self.bounds(batch) > X))

    def lengths(self, batch: Batch) -> Array:
        """The norms of the atoms under each signal's weights."""
        if batch.W is None:
            return np.broadcast_to(self.A.column_norms, (len(batch), self.A.n))
        return self.A.weighted_norms(batch.W)

    def penalised(self, X: Array) -> Array:
        """The two sums of squares that the strengths multiply."""
        sums = np.zeros((len(X), 2))
        sums[:, 0] = X**2 @ self.nonnegative
        if self.smooth:
            sums[:, 1] = np.sum((self.penalty_rows[1] @ X.T) ** 2, axis=0)
        return sums

    def penalty(self, batch: Batch, X: Array) -> Array | float:
        return np.einsum("sp,sp->s", batch.strengths, self.penalised(X)) if self.penalties else 0.0

    def descent(self, batch: Batch, X: Array, gradient: Array) -> Array:
        """Half the rate at which each atom lowers the cost, given the loss's gradient."""
        slopes = -self.A.adjoint(gradient if batch.W is None else batch.W * gradient)
        if self.penalties:
            slopes -= batch.strengths[:, :1] * self.nonnegative * X
        if self.smooth:
            slopes -= batch.strengths[:, 1:] * (self.penalty_rows[1].T @ (self.penalty_rows[1] @ X.T)).T
        return slopes

    def mean(self, batch: Batch, X: Array) -> Array:
        """What X makes of y: A x, and the known background."""
        return self.A.forward(X) if batch.background is None else self.A.forward(X) + batch.background

    def fit(self, batch: Batch, X: Array, iterations: Array | None = None) -> Fit:
        """X with its residual and its cost."""
        fitted = self.mean(batch, X)
        misfit = self.loss.misfit(batch.Y, fitted, batch.W)
        return Fit.at_rest(
            X, batch.Y - fitted, iterations, misfit=misfit, cost=misfit + self.penalty(batch, X)
        )

    def distance(self, cost: Array) -> Array:
        """A cost as a relative residual. Near an exact fit, a smooth loss is its square."""
        return np.sqrt(np.maximum(cost, 0)) if self.loss.is_smooth else cost
