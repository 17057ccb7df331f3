"""The best few atoms of a coherent dictionary: prune an NNLS support, then swap atoms in a tabu search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from unrolled.classic.enumeration import DEPENDENT, Enumeration, is_enumerable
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
# A difference of squares cannot tell a smaller squared distance from zero.
_NEAREST = 1e-13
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
        is_kept = np.isin(support, self.kept)
        atoms, Q, V = self._factored(np.concatenate([support[is_kept], support[~is_kept]]))
        is_optional, x = ~np.isin(atoms, self.kept), V @ (self.y @ Q)
        order, path = [], [float(norms(self.y - x @ self.atoms[atoms]) ** 2)]
        while is_optional.any():
            # With its sign, so that negative ones go first.
            costs = x * np.abs(x) / nonzero(np.einsum("ij,ij->i", V, V))
            i = np.where(is_optional, costs, np.inf).argmin()
            shares = V @ V[i] / (V[i] @ V[i])
            x, V, is_optional[i] = x - shares * x[i], V - shares[:, None] * V[i], False
            order.append(atoms[i])
            path.append(path[-1] + abs(costs[i]))
        return np.array(order[::-1], int), np.array(path[::-1])

    def walk(self, start: Array, most: int, steps: int) -> Subset:
        """The best subset on a walk of swaps from `start`. While there is room, an atom may just join."""
        barred_until, best = np.zeros(len(self.atoms), int), Subset(start, np.inf)
        for step in range(steps + 1):
            atoms, Q, V, x = self._positive_fit(np.concatenate([self.kept, start]))
            held = np.count_nonzero(atoms[:, None] == self.kept)
            residual, chosen = self.y - x @ self.atoms[atoms], atoms[held:]
            if (rss := float(residual @ residual)) < best.rss * _A_GAIN:
                best = Subset(chosen, rss)
            if step == steps or best.rss <= self.goal:
                break
            # A last row of zeros stands for an empty place, from which nothing has to leave.
            along, V, x = Q.T @ self.atoms.T, np.concatenate([V, np.zeros((1, len(V)))]), np.append(x, 0)
            places = slice(held, len(atoms) + (len(chosen) < most))
            swaps = _Swaps(self.atoms @ residual, along, V, x, places)
            swaps.gains[:, self.kept] = swaps.gains[:, chosen] = -np.inf
            # A barred atom moves only to set a record.
            leaves_at = np.append(barred_until[atoms], 0)[places, None]
            is_barred = np.maximum(barred_until, leaves_at) > step
            swaps.gains[is_barred & (rss - swaps.gains > best.rss * (1 - 1e-6))] = -np.inf
            if (move := swaps.best()) is None:
                break
            place, joiner = move
            barred_until[chosen[place : place + 1]] = step + TENURE
            barred_until[joiner] = step + 1 + (most + 1) // 2
            start = np.concatenate([chosen[:place], [joiner], chosen[place + 1 :]])
        return best

    def _improved(self, start: Array, size: int, steps_an_atom: int = _STEPS_AN_ATOM) -> Subset:
        affordable = int(_MULTIPLICATIONS_A_WALK / (len(self.atoms) * size**2 + 1))
        return self.walk(start, size, steps=size if size <= 1 else min(steps_an_atom * size, affordable))

    def _factored(self, atoms: Array) -> tuple[Array, Array, Array]:
        """The independent atoms, a basis Q of their span, and the V with which V Q' y is their fit."""
        while len(atoms):
            packed, scalars = lapack.dgeqrf(self.atoms[atoms].T)[:2]
            is_apart = np.abs(packed.diagonal()) > DEPENDENT
            if np.count_nonzero(is_apart) == len(atoms):
                V = np.triu(lapack.dtrtri(packed[: len(atoms)])[0])
                return atoms, lapack.dorgqr(packed, scalars)[0], V
            atoms = np.delete(atoms, np.append(is_apart, False).argmin())
        return atoms, np.zeros((len(self.y), 0)), np.zeros((0, 0))

    def _positive_fit(self, candidates: Array) -> tuple[Array, Array, Array, Array]:
        """`_factored` and the fit, once the most negative atom has been dropped until none is."""
        while True:
            atoms, Q, V = self._factored(candidates)
            x = V @ (self.y @ Q)
            if not np.count_nonzero(x <= 0):
                return atoms, Q, V, x
            candidates = candidates[candidates != atoms[x.argmin()]]


class _Swaps:
    """`gains[i, j]` is how much the rss falls if atom j takes the i-th of the `places`.

    `along` holds each atom's coordinates in the basis of the fit, and `correlation` is with its residual.
    """

    def __init__(self, correlation: Array, along: Array, V: Array, x: Array, places: slice) -> None:
        self.shares, self.x, self.first, overlaps = V @ along, x, places.start, V[places] @ V.T
        squares = overlaps.diagonal(self.first)[:, None]
        stiffness, own = 1 / np.where(squares > 0, squares, np.inf), self.shares[places]
        self.tilts, lost = overlaps * stiffness, x[places, None] * stiffness
        distance = np.maximum(1 - np.einsum("ij,ij->j", along, along), _NEAREST)
        pulls = correlation + own * lost
        self.weights = pulls / (distance + own * own * stiffness)
        self.gains = np.where(pulls > 0, pulls * self.weights - x[places, None] * lost, -np.inf)

    def best(self) -> tuple[int, int] | None:
        """The place and the atom of the best swap that keeps all other coefficients positive too."""
        is_checked = np.zeros(len(self.gains), bool)
        while self.gains.size:
            i, j = divmod(int(self.gains.argmax()), self.gains.shape[1])
            if self.gains[i, j] == -np.inf:
                break
            if is_checked[i]:
                return i, j
            own, tilt = self.first + i, self.tilts[i, :, None]
            others = (
                self.x[:, None]
                - tilt * self.x[own]
                - self.weights[i] * (self.shares - tilt * self.shares[own])
            )
            others[own] = 1
            self.gains[i, (others[self.first : -1] <= 0).any(axis=0)], is_checked[i] = -np.inf, True
        return None
