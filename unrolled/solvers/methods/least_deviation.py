"""NNLAD on the fast path: restarted Halpern iteration (Lu and Yang, 2024) on the primal-dual step."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from unrolled.classic import bp, nnlad_lp
from unrolled.classic.least_deviation import ENOUGH_DECAY, LONGEST_SHARE, revised_weight, stable_stepsize
from unrolled.core.arrays import Array, nonzero, norms, scatter
from unrolled.core.caching import once
from unrolled.core.checks import as_count
from unrolled.core.methods import record_of
from unrolled.core.spectrum import Spectrum
from unrolled.core.verdict import has_outliers
from unrolled.kernels.compiler import is_compiled
from unrolled.kernels.primal_dual import halpern_steps
from unrolled.kernels.vectors import aligned
from unrolled.kernels.widths import LANES
from unrolled.losses.l1 import L1
from unrolled.operators import Operator
from unrolled.solvers.convex.deviations import suits_simplex
from unrolled.solvers.convex.program import Program
from unrolled.solvers.convex.stages import Exchange
from unrolled.solvers.method import MethodStage, fast_form
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Ending, Fit
from unrolled.solvers.reference import Reference
from unrolled.solvers.stage import Stage

_FEW_SIGNALS = 3
_CHECK_EVERY = 50
_ITERATIONS = 3000
# The search is float32, so its duality gap ends here. It then misses a measurement by less than _FITTED.
_GAP = 3e-5
_FITTED = 1e-4
# Up to this many nonzeros in A, HiGHS can finish what the compiled iteration leaves.
_LARGEST_PROGRAM = 500_000


@fast_form()
class NNLAD(MethodStage):
    """The iteration closes the duality gap roughly, and shows which measurements are outliers. The answer is
    the x that meets all the others exactly.

    A linear program takes the signals that have no such x, which is when every measurement is noisy. It also
    takes small work, and a tall matrix, on which it needs few steps.
    """

    name = "nnlad"
    is_general = True
    is_search = False
    selection = ("prune",)

    def __init__(self, problem: Problem, *, max_iter: int | None = None) -> None:
        super().__init__(problem)
        self.max_iter = None if max_iter is None else as_count(max_iter, "max_iter", minimum=1)

    @classmethod
    def serves(cls, A: Operator) -> bool:
        return A.is_dense or (sparse.issparse(A.matrix) and A.matrix.nnz <= _LARGEST_PROGRAM)

    @classmethod
    def prunes_by_default(cls, is_wide: Array, knows_noise: bool) -> Array | bool:
        """It drops no atoms, but on a wide matrix an optimum that is not sparse is of no use."""
        return is_wide

    def stages(self) -> list[Stage]:
        """On a wide matrix the optimum may fit an outlier as well, and with k it may have too many atoms."""
        if self.problem.is_convex or not self.A.is_dense or self.max_iter is not None:
            return [self]
        separation = [Separation(self.problem)] * (self.A.m < self.A.n)
        return [self, *separation, *[Exchange(self.problem)] * (self.k is not None)]

    @once
    def entries(self) -> sparse.csc_array:
        return sparse.csc_array(self.A.matrix)

    @once
    def stepsize(self) -> float:
        return stable_stepsize(Spectrum.of(self.entries))

    def run(self, batch: Batch) -> Fit:
        count = len(batch)
        X, iterations, is_close = np.zeros((count, self.A.n)), np.zeros(count, int), np.zeros(count, bool)
        is_tall = self.A.m >= self.A.n and self._simplex is not None
        if (count >= _FEW_SIGNALS and is_compiled() and not is_tall) or self.max_iter is not None:
            X, iterations, is_close = self._iterate(batch)
        is_proven = np.zeros(count, bool)
        for row in np.flatnonzero(is_close):
            vertex = self._vertex(X[row], batch.Y[row], batch.tol)
            if vertex is not None:
                X[row], is_proven[row] = vertex, True
        ending = np.where(is_proven, Ending.AT_REST, Ending.OUT_OF_STEPS).astype(np.int8)
        fit = Fit(X, self.A.residuals(X, batch.Y), iterations, ending, is_proven=is_proven)
        rows = np.flatnonzero(~is_proven & (is_close | (self.max_iter is None)))
        if len(rows):
            rest = self._by_program(batch[rows])
            rest.iterations += iterations[rows]
            fit[rows], fit.methods = rest, (self.name, record_of(nnlad_lp).name)
        return self.cut_to_k(batch, fit, norm=1)

    @once
    def _simplex(self) -> Program | None:
        return Program(Problem(self.A, L1())) if suits_simplex(self.A) else None

    def _by_program(self, batch: Batch) -> Fit:
        if self._simplex is None:
            return Reference(self.problem, record_of(nnlad_lp)).run(batch)
        fit = self._simplex.fit(batch)
        return Fit(fit.X, fit.R, fit.iterations, fit.ending, is_proven=fit.ending == Ending.AT_REST)

    def _on_largest(self, batch: Batch, X: Array, k: int, norm: float) -> Array:
        if self._simplex is None:
            return super()._on_largest(batch, X, k, norm)
        ranks = np.argsort(np.argsort(-X, axis=1, kind="stable"), axis=1)
        return self._simplex.fit(batch, ranks < k, X).X

    def _iterate(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Run the signals through the lanes. When a signal ends, the next one takes its lane."""
        (m, n), count, limit = self.A.shape, len(batch), self.max_iter or _ITERATIONS
        single = self.entries.astype(np.float32)
        forms = [
            (form.indptr.astype(np.int64), form.indices.astype(np.int32), form.data)
            for form in (single, single.tocsr())
        ]
        X, iterations, is_close = np.zeros((count, n)), np.zeros(count, int), np.zeros(count, bool)
        Y, anchor = np.zeros((m, LANES), np.float32), np.zeros((n + m, LANES), np.float32)
        point = aligned(n + m, LANES, anchor)
        point[:] = 0
        ages, weight, first_error = np.zeros(LANES), np.ones(LANES), np.ones(LANES)
        rows, waiting = np.full(LANES, -1), list(range(count))[::-1]
        rounds = -(-limit // _CHECK_EVERY)
        steps = limit // rounds
        while waiting or rows.max() >= 0:
            for lane in np.flatnonzero(rows < 0)[: len(waiting)]:
                row = rows[lane] = waiting.pop()
                Y[:, lane], point[:, lane] = batch.Y[row], 0
                if batch.start is not None:
                    point[:n, lane] = batch.start[row]
                anchor[:, lane] = point[:, lane]
                ages[lane], weight[lane], first_error[lane] = 0, np.sqrt(m), np.inf
            stepsizes = self.stepsize * np.array([1 / weight, weight])
            image = halpern_steps(*forms, Y, point, anchor, stepsizes, ages, steps)
            ages += steps
            iterations[rows[rows >= 0]] += steps
            x, w = np.maximum(image[:n], 0), image[n:]
            loss, size = np.abs(single @ x - Y).sum(axis=0), np.abs(Y).sum(axis=0)
            # The duality gap, and what the dual point's infeasibility could add to it, even while x is zero.
            infeasibility = norms(np.minimum(single.T @ w, 0), 0)
            error = np.abs(loss + np.sum(Y * w, axis=0)) + nonzero(norms(x, 0)) * infeasibility
            stops = np.minimum(error, loss) <= _GAP * size
            for lane in np.flatnonzero((rows >= 0) & (stops | (iterations[rows] == rounds * steps))):
                X[rows[lane]] = x[:, lane] * (stops[lane] or loss[lane] < size[lane])
                is_close[rows[lane]], rows[lane] = stops[lane], -1
            again = (error <= ENOUGH_DECAY * first_error) | (ages >= LONGEST_SHARE * iterations[rows])
            moved = image - anchor
            revised = revised_weight(weight, norms(moved[:n], 0), norms(moved[n:], 0))
            weight[again] = revised[again].clip(1e-3, 1e8)
            np.copyto(point, image, where=again)
            np.copyto(anchor, image, where=again)
            ages[again], first_error[again] = 0, error[again]
        return X, iterations, is_close

    def _vertex(self, x: Array, y: Array, tol: float) -> Array | None:
        """The x on the same support that meets exactly the measurements which this one nearly meets."""
        support, misses = np.flatnonzero(x), np.abs(y - self.entries @ x)
        B, fitted = self.A.columns(support), misses < _FITTED
        values = linalg.lstsq(B[fitted], y[fitted], lapack_driver="gelsy", check_finite=False)[0].clip(min=0)
        residual = y - B @ values
        # With as many unknowns as measurements, an exact fit would prove nothing.
        is_overdetermined = fitted.all() or np.sum(values > tol) < fitted.sum()
        # Those measurements may leave x undetermined, and then the exact fit can be a worse one.
        is_no_worse = np.abs(residual).sum() <= misses.sum() + tol * np.abs(y).sum()
        if is_overdetermined and is_no_worse and norms(residual[fitted]) <= tol * norms(y[fitted]):
            return scatter(values, support, len(x))
        return None


class Separation(MethodStage):
    """Basis pursuit in which each measurement's error is one more atom (Wright and Ma, 2010)."""

    name = "bp"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.is_challenger = problem.k is None

    def run(self, batch: Batch) -> Fit:
        errors = sparse.eye_array(self.A.m)
        found = bp(
            sparse.hstack([sparse.csc_array(self.A.matrix), errors, -errors]), batch.Y, nonnegative=True
        )
        X = found.x[:, : self.A.n].copy()
        fit = Fit.at_rest(X, self.A.residuals(X, batch.Y), found.iterations)
        if self.k is None:  # only a fit that meets all but a few measurements speaks for itself
            return replace(fit, ignores_outliers=np.ones(len(X), bool))
        return self.cut_to_k(batch, fit, norm=1)


class Outliers(NNLAD):
    """Where a few measurements stand out of a search's residual, the 1-norm fit may meet all the others."""

    is_challenger = True

    def is_needed(self, batch: Batch, best: Fit, status: Array) -> Array:
        is_open = (self.problem.distance(best.cost) > batch.tol) & ~best.ignores_outliers
        # Only a nonnegative matrix makes the 1-norm fit sparse by itself.
        if is_open.any() and self.form.measured.is_nonnegative and not self.problem.smooth:
            return is_open & has_outliers(best.R)
        return np.zeros(len(batch), bool)

    def run(self, batch: Batch) -> Fit:
        return replace(super().run(batch), ignores_outliers=np.ones(len(batch), bool))
