"""NNLS, then pruning and swaps: the method for coherent dictionaries, and the last resort for any other."""

from functools import partial
from typing import Any

import numpy as np

from unrolled.classic.enumeration import DEPENDENT, Enumeration, is_enumerable
from unrolled.classic.subsets import TENURE, Subset, SubsetSearch
from unrolled.core.arrays import Array, nonzero, norms, support_sizes
from unrolled.core.verdict import MOST_OF_Y
from unrolled.kernels import subsets
from unrolled.kernels.compiler import is_compiled
from unrolled.solvers.criterion import misfit_term, most_after_pruning, size_term
from unrolled.solvers.evidence import geometry_of
from unrolled.solvers.method import MethodStage, fast_form
from unrolled.solvers.methods.least_squares import NNLS, Fallback, with_least_cost
from unrolled.solvers.methods.uncompiled_search import UncompiledSearch
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.search import support_first
from unrolled.solvers.stage import Stage, allowance

_POOL = 1024


@fast_form()
class Swap(MethodStage):
    """Looks for the k atoms that fit best. With pruning, it chooses how many too."""

    name = "swap"
    is_general = True
    selection = ("keep", "prune")

    def __init__(self, problem: Problem, *, max_iter: int | None = None) -> None:
        super().__init__(problem)
        self.max_iter, self.nnls = max_iter, NNLS(problem, max_iter=max_iter)
        self.kept, self.most, self.prunes = problem.keep, problem.most_optional, bool(problem.prune)
        self.tries_all = (
            self.k is not None and not self.prunes and is_enumerable(problem.A.n, len(self.kept), self.most)
        )

    def stages(self) -> list[Stage]:
        if self.k is None and self.prunes:
            return [self, Fallback(self.problem, max_iter=self.max_iter)]
        return [self]

    def prepare(self, signals: int) -> None:
        if not self.tries_all:
            self.nnls.prepare(signals)

    def run(self, batch: Batch) -> Fit:
        return self._best_of_all(batch) if self.tries_all else self._from_nnls(batch)

    def _best_of_all(self, batch: Batch) -> Fit:
        """Where the best leaves more than noise, NNLS shows whether more atoms would fit y exactly."""
        fit = self._fitted(batch, self._enumeration(self.most).best(batch.Y)[1][:, -1]).completed()
        rows = np.flatnonzero(norms(fit.R) > allowance(batch))
        rows = rows[~geometry_of(self.A).is_explained(fit.X[rows], batch.Y[rows], fit.R[rows])]
        if len(rows):
            full = self.nnls.on_all_atoms(batch[rows])
            fit[rows] = with_least_cost(fit[rows], full)
            is_better = (norms(full.R) <= batch.tol) & self._is_within_k(full.X)
            fit[rows[is_better]] = full[is_better]
        fit.is_proven[:] = True
        return fit

    def _from_nnls(self, batch: Batch) -> Fit:
        fit = self.nnls.on_all_atoms(batch)
        is_done = self._is_within_k(fit.X)
        if self.prunes:
            is_exact = (norms(fit.R) <= batch.tol) & (allowance(batch) <= batch.tol)
            is_done &= is_exact & ~geometry_of(self.A).is_interpolation(fit.X)
        fit, rows = with_least_cost(fit, fit), np.flatnonzero(~is_done)
        if len(rows):
            own, full = batch[rows], fit[rows]
            pruned = self._fitted(own, self._choose(own, full.X))
            if self.k is None and batch.noise is None:
                pruned.ending[self._is_one_sided(own, pruned, full)] = Ending.FOUND_NOTHING
            pruned.iterations, pruned.ending = full.iterations, np.maximum(pruned.ending, full.ending)
            fit[rows] = pruned
        return fit

    def _is_within_k(self, X: Array) -> Array:
        return support_sizes(X) - np.count_nonzero(X[:, self.kept], axis=1) <= self.most

    def _is_one_sided(self, batch: Batch, fit: Fit, full: Fit) -> Array:
        """Whether NNLS explains all of each residual, but little of its negative. Noise has no such side."""
        left = norms(fit.R)
        is_suspect = (norms(full.R) <= batch.tol) & (left > batch.tol)
        if is_suspect.any():
            mirrored = (batch.Y - 2 * fit.R)[is_suspect]
            size = nonzero(norms(mirrored))
            rest = size * norms(self.A.dictionary.nnls(mirrored / size[:, None])[1])
            is_suspect[is_suspect] = rest > MOST_OF_Y * left[is_suspect]
        return is_suspect

    def _fitted(self, batch: Batch, chosen: Array) -> Fit:
        chosen[:, self.kept] = True
        return Fit.at_rest(*self.A.dictionary.pursue(batch.Y, chosen.astype(np.float32), chosen.sum(axis=1)))

    def _choose(self, batch: Batch, X: Array) -> Array:
        """A mask of each signal's best atoms, given its NNLS solution."""
        (m, n), most = self.A.shape, self.most
        if self.prunes and m < n:
            rank = len(self.A.svd.s)
            most = max(min(most, int(most_after_pruning(rank, m)) - len(self.kept)), 0)

        penalties = size_term(np.arange(most + 1) + len(self.kept), m, n)

        def score(noise: float, rss: Any, sizes: Any) -> Array:
            return misfit_term(rss, m, batch.tol, noise) + penalties[sizes]

        noises, chosen = np.zeros(len(batch)) if batch.noise is None else batch.noise, np.zeros(X.shape, bool)
        if is_enumerable(n, len(self.kept), most):
            for row, (rss, masks) in enumerate(zip(*self._enumeration(most).best(batch.Y), strict=True)):
                chosen[row] = masks[np.argmin(score(noises[row], rss, np.arange(most + 1)))]
            return chosen
        correlations = batch.Y @ self.A.dictionary.atoms.T
        for row, (x, y, correlation) in enumerate(zip(X, batch.Y, correlations, strict=True)):
            pool, search = self._search_among(x, y, correlation, batch.tol)
            support = np.flatnonzero(x[pool])
            if self.prunes:
                best = search.by_score(support, most, partial(score, noises[row]))
            else:
                best = search.within(support, most)
            chosen[row, pool[best.atoms]] = True
        return chosen

    def _search_among(self, x: Array, y: Array, correlation: Array, tol: float) -> tuple[Array, SubsetSearch]:
        """The search among all atoms, or the best correlated if they are too many for a Gram matrix."""
        atoms, gram = self.A.dictionary.atoms, self.A.dictionary.gram(np.float64)
        pool = np.arange(len(atoms))
        if not len(gram):
            ranking = np.argsort(-support_first(x, correlation))
            pool = np.union1d(ranking[: np.count_nonzero(x) + _POOL], self.kept)
            atoms = atoms[pool]
            gram = atoms @ atoms.T
        kept = np.searchsorted(pool, self.kept)
        if not is_compiled():
            return pool, UncompiledSearch(atoms, y, kept, tol)
        return pool, _CompiledSearch(atoms, gram, y, correlation[pool], kept, tol)

    def _enumeration(self, most: int) -> Enumeration:
        build = partial(Enumeration, self.A.dictionary.atoms, self.kept, most)
        return self.A.derived(f"subsets of {most} beside {self.kept.tolist()}", build)


class _CompiledSearch(SubsetSearch):
    def __init__(
        self, atoms: Array, gram: Array, y: Array, correlation: Array, kept: Array, tol: float
    ) -> None:
        super().__init__(atoms, y, kept, tol)
        self.fixed = atoms, gram, y, correlation, kept, self.goal, DEPENDENT, TENURE

    def eliminate(self, support: Array) -> tuple[Array, Array]:
        return subsets.eliminate(self.atoms, self.y, support, self.kept, DEPENDENT)

    def walk(self, start: Array, most: int, steps: int) -> Subset:
        return Subset(*subsets.walk(*self.fixed, start, most, steps))
