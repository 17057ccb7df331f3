"""The best few atoms under any program, found by refitting alone, so that every loss and bound is honoured.

Each move is made for all the signals at once. `owners` says which signal each trial belongs to.
"""

import numpy as np

from unrolled.classic.enumeration import MOST_SUBSETS
from unrolled.core.arrays import Array, nonzero
from unrolled.core.verdict import log_subsets
from unrolled.solvers.convex.program import Program
from unrolled.solvers.criterion import extended_bic, most_after_pruning
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Fit

_RETRIED, _SWAPPED, _NEWCOMERS, _EXCHANGES = 2, 8, 6, 30
# Elimination ends once the criterion is this far above its best value.
_HOPELESS = 20.0
_TIE = 1e-10
_ENTRIES_A_FIT, _ENTRIES_A_SEARCH = 2**17, 2**23


def is_provable(problem: Problem) -> bool:
    """Whether branch and bound can prove which support is best. It usually fits a small share of them."""
    return _supports(problem) <= MOST_SUBSETS / (
        1 if problem.loss.is_smooth else 8
    )  # a linear program is dear


def signals_a_search(problem: Problem) -> int:
    """How many signals to search for at once, so that all their trials fit in memory."""
    trials = round(_supports(problem)) if is_provable(problem) else problem.A.m
    return max(_ENTRIES_A_SEARCH // (trials * sum(problem.A.shape)), 1)


def _supports(problem: Problem) -> float:
    atoms = int(problem.optional.sum())
    size = min(problem.most_optional, atoms // 2 if problem.prune else atoms)
    return float(np.exp(np.minimum(log_subsets(atoms, size), 50)))


class AtomSearch:
    """Keeps each signal's `best` fit with at most `most` of the optional atoms, and all the others."""

    def __init__(self, program: Program, batch: Batch) -> None:
        problem = program.problem
        self.program, self.problem, self.batch, self.optional = program, problem, batch, problem.optional
        self.rows, self.lengths = np.arange(len(batch)), problem.lengths(batch)
        self.freedom, self.n = (
            np.maximum(batch.measurements - len(problem.free), 1),
            int(problem.nonnegative.sum()),
        )
        self.noise = np.zeros(len(batch)) if batch.noise is None else batch.noise
        self.most = np.full(len(batch), problem.most_optional)
        if problem.prune and not problem.sum_to_one:
            limit = np.minimum(self.most, most_after_pruning(self.freedom, self.freedom))
            self.most = np.where(self.freedom < self.n, limit, self.most)
        # Under bounds, only the atoms with the most room are sure to make up the sum.
        first = np.tile(~self.optional, (len(batch), 1))
        if problem.sum_to_one:
            room = np.where(self.optional, 1 if problem.upper is None else problem.upper, -1)
            first[:, np.argsort(-room, kind="stable")[: problem.most_optional]] = True
        self.best = program.fit(batch, first, roughly=True)
        self.scores = self._score(self.rows, self.best.cost, self._support(self.best).sum(axis=1))

    def run(self, full: Fit | None, proposal: Array | None) -> Fit:
        """The best fit, given the optimum on all atoms, or a method's choice of them, or both."""
        if full is not None:
            self._offer(self.rows, full)
        if proposal is not None:
            self._eliminate(self._try(self.rows, proposal != 0, proposal))
        if full is not None:
            self._eliminate(full[self.rows])
        if full is not None and is_provable(self.problem):
            self._branch(full)
        else:
            self._exchange()
        return self.program.fit(self.batch, self._support(self.best) | ~self.optional, self.best.X)

    def _eliminate(self, now: Fit) -> None:
        """Drop the atom that is missed least, again and again.

        How much an atom is missed changes slowly, so after the first round only the cheapest are tried anew.
        """
        rows, missed = self.rows, np.zeros(now.X.shape)
        while True:
            support = self._support(now)
            sizes, most = support.sum(axis=1), self.most[rows]
            may_pay = bool(self.problem.prune) & (
                self._score(rows, now.cost, sizes) < self.scores[rows] + _HOPELESS
            )
            going = (sizes > 0) & ((sizes > most) | may_pay) & np.isfinite(now.cost)
            rows, now, support, missed = rows[going], now[going], support[going], missed[going]
            if not len(rows):
                return
            # Far above the size wanted, the smaller half goes at once.
            is_far = support.sum(axis=1) > 2 * self.most[rows] + 2 * _SWAPPED
            ranks = _ranks(np.where(support, self._shares(rows, now), np.inf))
            smaller = is_far[:, None] & (ranks < support.sum(axis=1, keepdims=True) // 3)
            cheapest = _ranks(_coarse(np.where(support, missed, np.inf))[:, ::-1])[:, ::-1] < _RETRIED
            places, atoms = np.nonzero(
                support & np.where(is_far[:, None], ranks == 0, cheapest | (missed == 0))
            )
            places, atoms = (
                places[::-1],
                atoms[::-1],
            )  # the last goes first, so that ties go to the lowest index
            trials = self._try(rows[places], _without(support & ~smaller, places, atoms), now.X[places])
            missed[places, atoms] = np.clip(trials.cost - now.cost[places], 1e-300, 1e300) * ~is_far[places]
            now = trials[_first_least(places, _coarse(trials.cost))]

    def _exchange(self) -> None:
        """Drop, add or swap one atom while that pays. The steepest newcomers are tried first."""
        rows = self.rows
        for _ in range(_EXCHANGES):
            before, now = self.scores[rows], self.best[rows]
            support = self._support(now)
            weakest = _ranks(np.where(support, self._shares(rows, now), np.inf)) < _SWAPPED
            places, atoms = np.nonzero(support & weakest)
            growing = np.flatnonzero(support.sum(axis=1) < self.most[rows])
            bases = np.vstack([_without(support, places, atoms), support[growing]])
            places = np.concatenate([places, growing])
            owners = rows[places]
            smaller = self._try(owners, bases, now.X[places])
            slopes = np.where(support[places] | ~self.optional, -np.inf, self._slopes(owners, smaller))
            pool = (_ranks(-slopes) < _NEWCOMERS) & (slopes > -np.inf)
            wider = self._try(owners, bases | pool, smaller.X)
            bases[np.arange(len(bases)), np.argmax(self._shares(owners, wider) * pool, axis=1)] = True
            self._try(owners, bases, wider.X)
            # A rough fit of the same atoms may also have gained a little.
            has_moved = (self._support(self.best[rows]) != support).any(axis=1)
            if not len(rows := rows[has_moved & (self.scores[rows] < before - _TIE)]):
                return

    def _branch(self, nodes: Fit) -> None:
        """Branch and bound (Furnival and Wilson, 1974): no subset fits better than the atoms it is from."""
        owners, allowed, counted = self.rows, np.ones(nodes.X.shape, bool), np.zeros(nodes.X.shape, bool)
        while True:
            undecided, sizes = self._support(nodes) & ~counted, counted.sum(axis=1)
            may_win = self._score(owners, nodes.cost, sizes) < self.scores[owners] - _TIE
            if not len(live := np.flatnonzero(may_win & undecided.any(axis=1) & (sizes < self.most[owners]))):
                return
            owners, nodes, allowed, counted = owners[live], nodes[live], allowed[live], counted[live]
            places = np.arange(len(live))
            atoms = np.argmax(np.where(undecided[live], self._shares(owners, nodes), -1), axis=1)
            with_it, without_it = counted.copy(), _without(allowed, places, atoms)
            with_it[places, atoms] = True
            is_full = with_it.sum(axis=1) == self.most[owners]
            self._try(owners[is_full], with_it[is_full], nodes.X[is_full])
            others = self._try(owners, without_it, nodes.X)
            owners, nodes = np.tile(owners, 2), nodes[np.tile(places, 2)]
            nodes[places] = others
            allowed, counted = np.vstack([without_it, allowed]), np.vstack([counted, with_it])

    def _try(self, owners: Array, chosen: Array, start: Array) -> Fit:
        fits, size = self.best[owners], max(_ENTRIES_A_FIT // max(self.problem.A.shape), 1)
        for part in (slice(first, first + size) for first in range(0, len(owners), size)):
            allowed = chosen[part] | ~self.optional
            fits[part] = self.program.fit(self.batch[owners[part]], allowed, start[part], roughly=True)
        self._offer(owners, fits)
        return fits

    def _offer(self, owners: Array, fits: Fit) -> None:
        sizes = self._support(fits).sum(axis=1)
        scores = np.where(sizes <= self.most[owners], self._score(owners, fits.cost, sizes), np.inf)
        leaders = _first_least(owners, np.round(scores, 13))
        winners = leaders[scores[leaders] < self.scores[owners[leaders]]]
        self.best[owners[winners]], self.scores[owners[winners]] = fits[winners], scores[winners]

    def _score(self, owners: Array, cost: Array, sizes: Array) -> Array:
        if not self.problem.prune:  # of two exact fits the smaller wins
            return np.log(np.maximum(cost, max(self.batch.tol**2, 1e-30))) + _TIE / self.problem.A.n * sizes
        shape = (self.freedom[owners], self.n)
        return extended_bic(
            cost, sizes + self.n - self.optional.sum(), shape, self.batch.tol, self.noise[owners]
        )

    def _support(self, fits: Fit) -> Array:
        return (fits.X != 0) & self.optional

    def _shares(self, owners: Array, fits: Fit) -> Array:
        return fits.X * self.lengths[owners]

    def _slopes(self, owners: Array, fits: Fit) -> Array:
        problem, batch, summed = self.problem, self.batch[owners], self.problem.nonnegative
        gradient = problem.loss.weighted(batch.W).gradient(batch.Y, problem.mean(batch, fits.X))
        slopes = problem.descent(batch, fits.X, gradient)
        if problem.sum_to_one:
            slopes -= ((fits.X * slopes) @ summed / nonzero(fits.X @ summed))[:, None]
        return slopes / nonzero(self.lengths[owners])


def _coarse(costs: Array) -> Array:
    """In the same order, but without the last digits, so that rounding breaks no tie."""
    return np.round(np.log(np.maximum(costs, 1e-300)) / _TIE)


def _ranks(values: Array) -> Array:
    return np.argsort(np.argsort(values, axis=1, kind="stable"), axis=1)


def _without(masks: Array, rows: Array, atoms: Array) -> Array:
    """A copy of each of these rows, with one atom taken out."""
    copies = masks[rows]
    copies[np.arange(len(rows)), atoms] = False
    return copies


def _first_least(groups: Array, values: Array) -> Array:
    """For each group in rising order, the place of its least value."""
    order = np.lexsort((values, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]
