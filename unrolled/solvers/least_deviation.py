"""NNLAD on the fast path: restarted Halpern iteration (Lu and Yang, 2024) on the primal-dual step."""

import numpy as np
from scipy import linalg, sparse

from unrolled.core.arrays import Array, dense_columns, nonzero, norms
from unrolled.core.checks import as_count
from unrolled.core.result import Status, statuses
from unrolled.core.spectrum import Spectrum
from unrolled.kernels.primal_dual import halpern_steps
from unrolled.kernels.simd import LANES
from unrolled.kernels.vectors import aligned
from unrolled.solvers.matrix import UnitMatrix
from unrolled.solvers.method import Block, Fit, Method
from unrolled.solvers.reference import Reference

_FEW_SIGNALS = 3
_CHECK_EVERY = 50
_ITERATIONS = 3000
_GAP = 1e-9
_ENOUGH_DECAY, _LONGEST_SHARE = 0.2, 0.36


class NNLAD(Method):
    """Signals that the iteration leaves without a duality certificate go to HiGHS, as does a small batch.

    Noise on every measurement makes a first-order method crawl, while outliers alone do not.
    """

    name = "nnlad"

    def __init__(self, matrix: UnitMatrix, k: int | None, *, max_iter: int | None = None) -> None:
        super().__init__(matrix, k)
        self.max_iter = None if max_iter is None else as_count(max_iter, "max_iter", minimum=1)
        self.A = sparse.csc_array(matrix.structured)
        self.At = self.A.T
        self.forms = tuple(
            (form.indptr.astype(np.int64), form.indices.astype(np.int32), form.data)
            for form in (self.A, self.A.tocsr())
        )
        self.stepsize = 0.99 / np.sqrt(Spectrum.of(self.A).largest)
        self.program = Reference("nnlad_lp", matrix, None)

    def __call__(self, block: Block) -> Fit:
        count = len(block)
        X, iterations = np.zeros((count, self.matrix.n)), np.zeros(count, int)
        status = statuses(count, Status.MAX_ITER)
        if count >= _FEW_SIGNALS or self.max_iter is not None:
            X, iterations, is_optimal = self._iterate(block)
            status[is_optimal] = Status.CONVERGED
        for row in np.flatnonzero(status == Status.CONVERGED):
            X[row] = self._vertex(X[row], block.Y[row])
        fit = Fit(X, self.matrix.residuals(X, block.Y), iterations, status, [self.name])
        if self.max_iter is None and len(rows := np.flatnonzero(status == Status.MAX_ITER)):
            fit.replace(rows, self.program(block[rows]))
        return self.cut_down(block, fit, norm=1)

    def _iterate(self, block: Block) -> tuple[Array, Array, Array]:
        """Run the block through the lanes. When a signal ends, the next one takes its lane."""
        (m, n), count, limit = self.A.shape, len(block), self.max_iter or _ITERATIONS
        X, iterations, is_optimal = np.zeros((count, n)), np.zeros(count, int), np.zeros(count, bool)
        Y, anchor = np.zeros((m, LANES)), np.zeros((n + m, LANES))
        point = aligned(n + m, LANES, anchor)
        point[:] = 0
        ages, weight, first_error = np.zeros(LANES), np.ones(LANES), np.ones(LANES)
        rows, waiting = np.full(LANES, -1), list(range(count))[::-1]
        rounds = -(-limit // _CHECK_EVERY)
        steps = limit // rounds
        while waiting or rows.max() >= 0:
            for lane in np.flatnonzero(rows < 0)[: len(waiting)]:
                row = rows[lane] = waiting.pop()
                Y[:, lane], point[:, lane] = block.Y[row], 0
                if block.start is not None:
                    point[:n, lane] = block.start[row]
                anchor[:, lane], ages[lane], weight[lane], first_error[lane] = (
                    point[:, lane],
                    0,
                    np.sqrt(m),
                    np.inf,
                )
            stepsizes = self.stepsize * np.array([1 / weight, weight])
            image = halpern_steps(*self.forms, Y, point, anchor, stepsizes, ages, steps)
            ages += steps
            iterations[rows[rows >= 0]] += steps
            x, w = np.maximum(image[:n], 0), image[n:]
            loss, size = np.abs(self.A @ x - Y).sum(axis=0), np.abs(Y).sum(axis=0)
            # The duality gap, and what the dual point's infeasibility could add to it.
            error = np.abs(loss + np.sum(Y * w, axis=0)) + norms(x, 0) * norms(np.minimum(self.At @ w, 0), 0)
            stops = (error <= max(block.tol, _GAP) * size) | (loss <= block.tol * size)
            for lane in np.flatnonzero((rows >= 0) & (stops | (iterations[rows] == rounds * steps))):
                X[rows[lane]] = x[:, lane] * (stops[lane] or loss[lane] < size[lane])
                is_optimal[rows[lane]], rows[lane] = stops[lane], -1
            again = (error <= _ENOUGH_DECAY * first_error) | (ages >= _LONGEST_SHARE * iterations[rows])
            moved = image - anchor
            weight[again] = _revised_weight(weight, norms(moved[:n], 0), norms(moved[n:], 0))[again]
            np.copyto(point, image, where=again)
            np.copyto(anchor, image, where=again)
            ages[again], first_error[again] = 0, error[again]
        return X, iterations, is_optimal

    def _vertex(self, x: Array, y: Array) -> Array:
        """The exact solution next to a certified x: its support, fitted to the rows that it already fits."""
        support, residual = np.flatnonzero(x > 1e-7), np.abs(y - self.A @ x)
        B, fitted = dense_columns(self.matrix.A, support), residual < 1e-7
        values = np.maximum(linalg.lstsq(B[fitted], y[fitted], lapack_driver="gelsy")[0], 0)
        if np.abs(y - B @ values).sum() <= residual.sum() + 1e-13:
            x = np.zeros_like(x)
            x[support] = values
        return x


def _revised_weight(weight: Array, primal: Array, dual: Array) -> Array:
    """Halfway, on a log scale, to the ratio of the distances that w and x have just travelled."""
    ratio = np.where((primal > 0) & (dual > 0), dual / nonzero(primal), weight)
    return np.clip(np.sqrt(weight * ratio), 1e-3, 1e8)
