"""NNLAD on the fast path: restarted Halpern iteration (Lu and Yang, 2024) on the primal-dual step."""

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array, dense_columns, nonzero, norms
from unrolled.core.checks import as_count
from unrolled.core.result import Status, statuses
from unrolled.core.spectrum import Spectrum
from unrolled.kernels.primal_dual import halpern_steps
from unrolled.solvers.matrix import UnitMatrix
from unrolled.solvers.method import Block, Fit, Method
from unrolled.solvers.reference import Reference

_LANES = 64
_FEW_SIGNALS = 8
_CHECK_EVERY = 40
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
        self.forms = tuple(
            (form.indptr.astype(np.int64), form.indices.astype(np.int64), form.data)
            for form in (self.A, self.A.tocsr())
        )
        self.stepsize = 0.99 / np.sqrt(Spectrum.of(self.A).largest)
        self.program = Reference("nnlad_lp", matrix, None)

    def __call__(self, block: Block) -> Fit:
        count = len(block)
        X, iterations = np.zeros((count, self.matrix.n)), np.zeros(count, int)
        status = statuses(count, Status.MAX_ITER)
        if count >= _FEW_SIGNALS or self.max_iter is not None:
            for rows in np.array_split(np.arange(count), -(-count // _LANES)):
                X[rows], iterations[rows], is_optimal = self._iterate(block[rows])
                status[rows[is_optimal]] = Status.CONVERGED
        for row in np.flatnonzero(status == Status.CONVERGED):
            X[row] = self._vertex(X[row], block.Y[row])
        fit = Fit(X, self.matrix.residuals(X, block.Y), iterations, status, [self.name])
        if self.max_iter is None and len(rows := np.flatnonzero(status == Status.MAX_ITER)):
            fit.replace(rows, self.program(block[rows]))
        return self.cut_down(block, fit, norm=1)

    def _iterate(self, block: Block) -> tuple[Array, Array, Array]:
        (m, n), count, limit = self.A.shape, len(block), self.max_iter or _ITERATIONS
        X, iterations, is_optimal = np.zeros((count, n)), np.zeros(count, int), np.zeros(count, bool)
        Y, point = block.Y.T.copy(), np.zeros((n + m, count))
        if block.start is not None:
            point[:n] = block.start.T
        anchor, rows, ages = point.copy(), np.arange(count), np.zeros(count)
        weight, first_error = np.full(count, np.sqrt(m)), np.full(count, np.inf)
        for done in range(0, limit, _CHECK_EVERY):
            steps, image = min(_CHECK_EVERY, limit - done), np.empty_like(point)
            stepsizes = self.stepsize * np.array([1 / weight, weight])
            halpern_steps(*self.forms, Y, point, anchor, image, stepsizes, ages, steps)
            ages += steps
            x, w = image[:n], image[n:]
            loss, size = np.abs(self.A @ x - Y).sum(axis=0), np.abs(Y).sum(axis=0)
            # The duality gap, and what the dual point's infeasibility could add to it.
            error = np.abs(loss + np.sum(Y * w, axis=0)) + norms(x, 0) * norms(np.minimum(self.A.T @ w, 0), 0)
            stops = (error <= max(block.tol, _GAP) * size) | (loss <= block.tol * size)
            ends = stops | (done + steps == limit)
            X[rows[ends]] = (x[:, ends] * (stops | (loss < size))[ends]).T
            iterations[rows], is_optimal[rows] = done + steps, stops

            again = (error <= _ENOUGH_DECAY * first_error) | (ages >= _LONGEST_SHARE * (done + steps))
            moved = image[:, again] - anchor[:, again]
            weight[again] = _revised_weight(weight[again], norms(moved[:n], 0), norms(moved[n:], 0))
            point[:, again] = anchor[:, again] = image[:, again]
            ages[again], first_error[again] = 0, error[again]
            if ends.all():
                break
            if ends.any():
                state = (Y, point, anchor, rows, ages, weight, first_error)
                Y, point, anchor, rows, ages, weight, first_error = (
                    each.compress(~ends, -1) for each in state
                )
        return X, iterations, is_optimal

    def _vertex(self, x: Array, y: Array) -> Array:
        """The exact solution next to a certified x: its support, fitted to the rows that it already fits."""
        support, residual = np.flatnonzero(x > 1e-7), np.abs(y - self.A @ x)
        B, fitted = dense_columns(self.matrix.A, support), residual < 1e-7
        values = np.maximum(np.linalg.lstsq(B[fitted], y[fitted])[0], 0)
        if np.abs(y - B @ values).sum() <= residual.sum() + 1e-13:
            x = np.zeros_like(x)
            x[support] = values
        return x


def _revised_weight(weight: Array, primal: Array, dual: Array) -> Array:
    """Halfway, on a log scale, to the ratio of the distances that w and x have just travelled."""
    ratio = np.where((primal > 0) & (dual > 0), dual / nonzero(primal), weight)
    return np.clip(np.sqrt(weight * ratio), 1e-3, 1e8)
