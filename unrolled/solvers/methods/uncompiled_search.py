"""The subset search for small work, in NumPy. There a walk is so dear that a proof is tried first."""

from collections.abc import Callable
from typing import Any

import numpy as np

from unrolled.classic.subsets import Subset, SubsetSearch
from unrolled.core.arrays import Array
from unrolled.kernels.compiler import count_work
from unrolled.kernels.pursuit import by_householder, seconds_by_householder

_SECONDS_A_STEP, _CALLS_A_STEP = 1e-4, 25
# For each atom, the walks of a search take about so many steps, and a proof one NNLS.
_STEPS_AN_ATOM = 100


class UncompiledSearch(SubsetSearch):
    """A subset that lacks an atom fits no better than NNLS without it. That can rule out all rivals."""

    def within(self, support: Array, most: int) -> Subset:
        if self._may_prove:
            best = self.walk(self.eliminate(support)[0][:most], most, steps=0)
            if len(best.atoms) == most and all(self._without(atom) > best.rss for atom in best.atoms[::-1]):
                return best
        return super().within(support, most)

    def by_score(self, support: Array, most: int, score: Callable[[Any, Any], Any]) -> Subset:
        if self._may_prove:
            order, path = self.eliminate(support)
            sizes = np.arange(min(most, len(order)) + 1)
            size = int(np.argmin(score(path[sizes], sizes)))
            best = self.walk(order[:size], size, steps=0)
            size, record = len(best.atoms), score(best.rss, len(best.atoms))
            grown = self.walk(best.atoms, min(size + 1, most), steps=int(size < most))
            # A subset that lacks several of the atoms is at best that much smaller.
            lacking = np.sort([self._without(atom) for atom in best.atoms])
            if (
                score(grown.rss, len(grown.atoms)) >= record
                and (score(lacking, sizes[:size][::-1]) > record).all()
            ):
                return best
        return super().by_score(support, most, score)

    def eliminate(self, support: Array) -> tuple[Array, Array]:
        count_work(5 * len(support), 10 * len(support) ** 3)
        return super().eliminate(support)

    def walk(self, start: Array, most: int, steps: int) -> Subset:
        count_work((steps + 1) * _CALLS_A_STEP, steps * most * len(self.atoms) * (len(self.y) + 100))
        return super().walk(start, most, steps)

    @property
    def _may_prove(self) -> bool:
        """On a wide matrix, other atoms make up for any one."""
        n, m = self.atoms.shape
        return n < 2 * m and seconds_by_householder(m, n) < _STEPS_AN_ATOM * _SECONDS_A_STEP

    def _without(self, atom: int) -> float:
        residual = by_householder(np.delete(self.atoms, atom, axis=0), self.y)[1]
        return float(residual @ residual)
