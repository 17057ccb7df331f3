"""One call from a matrix and measurements to an answer."""

from typing import Any

import numpy as np

from unrolled.core.arrays import nonzero, norms
from unrolled.core.checks import as_count, as_matrix, as_start, is_single_precision
from unrolled.core.measurements import Measurements
from unrolled.core.result import Result, Status, statuses
from unrolled.core.verdict import without_dust
from unrolled.kernels.threads import for_blocks, serial_blas, thread_count
from unrolled.solvers.matrix import UnitMatrix
from unrolled.solvers.method import Block
from unrolled.solvers.registry import build_method

_BLOCK = 128


class Solver:
    """Solves y = A x + e for a nonnegative sparse x, factorising A once for many calls."""

    def __init__(
        self,
        A: Any,
        k: int | None = None,
        method: Any = "auto",
        *,
        tol: float | None = None,
        threads: int | None = None,
        **options: Any,
    ) -> None:
        self._k = None if k is None else as_count(k, "k")
        self._tol, self._single_precision = tol, is_single_precision(A)
        with serial_blas():
            self._matrix = UnitMatrix(as_matrix(A), thread_count(threads))
            self._method = build_method(method, self._matrix, self._k, options)

    def solve(self, y: Any, *, noise: Any = None, x0: Any = None) -> Result:
        """Solve for y, which is (m,) or (batch, m)."""
        matrix = self._matrix
        measurements = Measurements(y, matrix.m, self._single_precision)
        count, tol = len(measurements.Y), measurements.tolerance(self._tol)
        starts = None if x0 is None else as_start(x0, count, matrix.n)
        X = np.zeros((count, matrix.n), measurements.dtype)
        residual_norm, iterations = np.zeros(count), np.zeros(count, int)
        status = statuses(count, Status.CONVERGED)

        def work(part: slice) -> None:
            Y = measurements.Y[part].astype(np.float64)
            size = residual_norm[part] = norms(Y)
            invalid = part.start + np.flatnonzero(~np.isfinite(size))
            X[invalid], residual_norm[invalid], status[invalid] = np.nan, np.nan, Status.INVALID
            live = np.flatnonzero(np.isfinite(size) & (size > 0) & (self._k != 0))
            if not len(live):
                return
            rows, units = part.start + live, size[live, None] / nonzero(matrix.scales)
            block = Block(
                Y[live] / size[live, None],
                size[live],
                tol,
                None,
                None if starts is None else starts[rows] / units,
            )
            fit = self._method(block)
            X[rows] = without_dust(fit.X, np.ones(matrix.n), np.ones(len(rows)), norms(fit.R)) * units
            residual_norm[rows] = block.size * norms(matrix.residuals(X[rows] / units, block.Y))
            iterations[rows], status[rows] = fit.iterations, fit.status

        with serial_blas():
            self._method.prepare(count)
        for_blocks(work, count, _BLOCK, matrix.threads)
        return measurements.result(X, residual_norm, iterations, status, self._method.name)


def solve(
    A: Any,
    y: Any,
    k: int | None = None,
    method: Any = "auto",
    *,
    noise: Any = None,
    x0: Any = None,
    **options: Any,
) -> Result:
    """Recover a nonnegative sparse x from y = A x + e."""
    return Solver(A, k, method, **options).solve(y, noise=noise, x0=x0)
