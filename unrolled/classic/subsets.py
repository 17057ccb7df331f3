"""The best few atoms of a coherent dictionary: prune an NNLS support, then swap atoms in a tabu search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from unrolled.classic.enumeration import Enumeration, is_enumerable
from unrolled.classic.loop import Iterates, Judge, Loop
from unrolled.classic.pursuit import exact_nnls, pursuit_step
from unrolled.core.arrays import Array, nonzero, norms
from unrolled.core.checks import as_atoms
from unrolled.core.methods import Needs, reference
from unrolled.core.result import Result, Status

_STEPS_AN_ATOM, _SCOUTING_STEPS_AN_ATOM = 24, 3
# Within this factor of the squared residual of NNLS, a short walk shows what a size is worth.
_CLOSE_FIT = 1.5
# A long walk seldom lowers a short one's score by this much, with an atom fewer and with one more.
_NEAR_MISS = {-1: 16, 1: 6}
_A_GAIN = 1 - 1e-9
_MULTIPLICATIONS_A_WALK = 5e7
# An atom that left stays out for this many steps.
TENURE = 24
# Up to this size, each search is at least as good as the one for an atom fewer. Beyond, that costs too much.
_LARGEST_CHAIN = 16


@reference("ours, from backward elimination and Glover's tabu search (1986)", needs=Needs.DENSE)
def swap(A: Any, y: Any, k: int, *, keep: Any = None) -> Result:
    """The k atoms on which nonnegative least squares (NNLS) fits y best, even if atoms look much alike.

    It tries all subsets if there are at most 8,192. Otherwise it runs a search of ours, from backward
    elimination and Glover's tabu search (1986), which is shortened when k is in the hundreds:

        S <- the support of NNLS, less the atoms whose removal costs least, until k are left
        S <- S with its best single swap, even if that is uphill; the atom that left is barred for a while

    `unrolled.solve` runs the same search compiled, and can choose k.

    Parameters
    ----------
    A : (m, n) array
        It must be dense.
    y, k
        As in `classic.ndrt`.
    keep : column numbers or a mask, optional
        Atoms that always take part. They count towards k, and may still come out as zero.

    Returns
    -------
    Result
        x is NNLS on the best S seen. A search does not prove that no S is better.

    Examples
    --------
    >>> unrolled.classic.swap([[1, 1, 1], [1.0, 1.1, 1.2]], [2, 2.2], k=1).x
    array([0., 2., 0.])
    """
    loop = Loop(A, y, judge=Judge(descends=False))
    kept = as_atoms(keep, loop.n, k := loop.sparsity(k, "swap"))
    atoms, size, pursue = (loop.A / nonzero(loop.scales)).T, k - len(kept), pursuit_step(loop.A)
    enumeration = Enumeration(atoms, kept, size) if is_enumerable(loop.n, len(kept), size) else None

    def iterates(y: Array, _: Array) -> Iterates:
        unit = y / norms(y)
        if enumeration is not None:
            yield pursue(y, np.flatnonzero(enumeration.best(unit[None])[1][0, size]))
            return Status.CONVERGED
        search = SubsetSearch(atoms, unit, kept, loop.tol)
        yield pursue(y, np.r_[kept, search.within(np.flatnonzero(exact_nnls(atoms.T, unit)), size).atoms])
        return None

    return loop.run("swap", iterates, max_iter=2)


class Subset(NamedTuple):
    """Some atoms beside the kept ones, and the squared residual of a nonnegative fit on both."""

    atoms: Array
    rss: float


class SubsetSearch:
    """The search for one signal. Atoms are rows, and they and y have norm one.

    Sizes do not count the kept atoms. `eliminate` and `walk` have compiled twins in `kernels/subsets.py`.
    """

    def __init__(self, atoms: Array, y: Array, kept: Array, tol: float) -> None:
        self.atoms, self.y, self.kept, self.goal = atoms, y, kept, tol**2

    def within(self, support: Array, most: int) -> Subset:
        """The best subset of at most `most` atoms, starting from the support of NNLS."""
        order, _ = self.eliminate(support)
        best = self.walk(order[:0], 0, steps=0)
        for size in range(1, most + 1) if most <= _LARGEST_CHAIN else [most]:
            grown, best = self.walk(best.atoms, size, steps=1), self._improved(order[:size], size)
            if grown.rss < best.rss:
                best = self._improved(grown.atoms, size)
        return best

    def by_score(self, support: Array, most: int, score: Callable[[Any, Any], Any]) -> Subset:
        """The subset with the least score(rss, size): at the pruning's best size, then at nearby ones.

        Where the fit is close, short walks settle the size, and only that size and near misses get long ones.
        """
        order, path = self.eliminate(support)
        sizes = np.arange(min(most, len(order)) + 1)
        size, bounds = int(np.argmin(score(path[sizes], sizes))), score(path[-1], sizes)  # none beats NNLS
        is_scouting = path[size] < _CLOSE_FIT * path[-1]
        pace = _SCOUTING_STEPS_AN_ATOM if is_scouting else _STEPS_AN_ATOM

        def better_neighbour(best: Subset, change: int) -> Subset | None:
            size, record = len(best.atoms) + change, score(best.rss, len(best.atoms))
            if not (0 <= size < len(bounds) and bounds[size] < record):
                return None
            start = order
            if change < 0:  # of the sizes that mere pruning improves on, only the last gets a walk
                start, left = self.eliminate(np.concatenate([self.kept, best.atoms]))
                size = min(size, int(score(left, sizes[: len(left)]).argmin()) + 1)
            rival = self._improved(start[:size], size, pace)
            if is_scouting and 0 <= score(rival.rss, size) - record < _NEAR_MISS[change]:
                rival = self._improved(rival.atoms, size)
            return rival if score(rival.rss, len(rival.atoms)) < record else None

        def resized(start: Subset) -> Subset:
            best = start
            for change in (-1, 1):
                while rival := better_neighbour(best, change):
                    best = rival
                if best is not start:
                    break
            return best

        best = resized(self._improved(order[:size], size, pace))
        while is_scouting and (rival := self._improved(best.atoms, len(best.atoms))).rss < best.rss * _A_GAIN:
            best = resized(rival)
        return best

    def eliminate(self, support: Array) -> tuple[Array, Array]:
        """The support's atoms beside the kept ones, those that go first last, and rss after each removal."""
        held, left = np.intersect1d(support, self.kept), np.setdiff1d(support, self.kept).tolist()
        order: list[int] = []
        path = []
        while True:
            B = self.atoms[np.r_[held, left].astype(int)].T
            inverse = np.linalg.pinv(B)
            path.append(norms(self.y - B @ (x := inverse @ self.y)) ** 2)
            if not left:
                return np.array(order[::-1], int), np.array(path[::-1])
            cost = (
                x * np.abs(x) / nonzero(norms(inverse)) ** 2
            )  # with its sign, so that negative ones go first
            order.append(left.pop(np.argmin(cost[len(held) :])))

    def walk(self, start: Array, most: int, steps: int) -> Subset:
        """The best subset on a walk of swaps from `start`. While there is room, an atom may just join."""
        barred_until, best = np.zeros(len(self.atoms), int), Subset(start, np.inf)
        for step in range(steps + 1):
            members = np.r_[self.kept, start]
            x = exact_nnls(self.atoms[members].T, self.y) if len(members) else np.zeros(0)
            held, chosen = self.kept[x[: len(self.kept)] > 0], start[x[len(self.kept) :] > 0]
            if (rss := float(norms(self.y - x @ self.atoms[members]) ** 2)) < best.rss:
                best = Subset(chosen, rss)
            if step == steps or best.rss <= self.goal:
                break
            leavers = [chosen[i : i + 1] for i in range(len(chosen))] + [chosen[:0]] * (len(chosen) < most)
            outcomes = np.array([self._with_each_atom(held, np.setdiff1d(chosen, each)) for each in leavers])
            outcomes[:, np.r_[self.kept, chosen]] = np.inf
            for row, leaver in zip(
                outcomes, leavers, strict=True
            ):  # a barred atom moves only to set a record
                is_barred = np.maximum(barred_until, barred_until[leaver].max(initial=0)) > step
                row[is_barred & (row > best.rss * (1 - 1e-6))] = np.inf
            if outcomes.min() == np.inf:
                break
            which, joiner = np.unravel_index(outcomes.argmin(), outcomes.shape)
            barred_until[leavers[which]], barred_until[joiner] = step + TENURE, step + 1 + (most + 1) // 2
            start = np.append(np.setdiff1d(chosen, leavers[which]), joiner)
        return best

    def _improved(self, start: Array, size: int, steps_an_atom: int = _STEPS_AN_ATOM) -> Subset:
        affordable = int(_MULTIPLICATIONS_A_WALK / (len(self.atoms) * size**2 + 1))
        return self.walk(start, size, steps=size if size <= 1 else min(steps_an_atom * size, affordable))

    def _with_each_atom(self, held: Array, chosen: Array) -> Array:
        """The rss of least squares with each further atom, where it and the chosen ones are positive."""
        B, targets = self.atoms[np.r_[held, chosen]].T, np.vstack([self.y, self.atoms]).T
        coefficients = np.linalg.pinv(B) @ targets
        residual, novel = np.hsplit(targets - B @ coefficients, [1])
        pull = residual[:, 0] @ novel
        weight = pull / np.maximum(np.square(novel).sum(axis=0), 1e-20)
        others = (coefficients[:, :1] - coefficients[:, 1:] * weight)[len(held) :]
        is_positive = (weight > 0) & (others > 0).all(axis=0)
        return np.where(is_positive, np.square(residual).sum() - weight * pull, np.inf)
