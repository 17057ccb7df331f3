"""NDRT, NDRTP, RHT and RHTP on the fast path: one matrix product an iteration for a whole block."""

from typing import Any, ClassVar

import numpy as np

from unrolled.core.arrays import Array, norms
from unrolled.core.checks import as_count, as_sparsity
from unrolled.core.metrics import error_db
from unrolled.core.stepsizes import PAPER_EPS, choose_constants, validation_signals
from unrolled.kernels.products import residuals
from unrolled.kernels.selection import largest_mask
from unrolled.solvers.matrix import UnitMatrix
from unrolled.solvers.method import Block, Fit, Method
from unrolled.solvers.search import Search, finish

_SINGLE_PRECISION_GOAL = 2e-5
# The median squared singular value of the papers' Gaussian matrices, to which their eps is tuned.
_PAPER_MEDIAN = 3.0
_WELL_CONDITIONED = 1e-5


class Thresholding(Method):
    """The iteration of `unrolled.classic`, searched in float32 and finished by one exact pursuit."""

    pursues: ClassVar[bool]

    def __init__(
        self,
        matrix: UnitMatrix,
        k: int | None,
        *,
        stepsize: Any = None,
        eps: Any = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(matrix, k)
        self.width = as_sparsity(k, matrix.n, self.name)
        default = 100 if self.pursues else 1000
        self.max_iter = default if max_iter is None else as_count(max_iter, "max_iter", minimum=1)
        basis = matrix.eigenbasis
        median = float(np.median(basis.s**2)) if len(basis.s) else 1.0
        self.precision = np.float32 if median > _WELL_CONDITIONED * basis.spectrum.largest else np.float64
        # The user's stepsize is followed as given. Our own is cut back when it overshoots.
        self.backtracks = stepsize is None
        if stepsize is None and eps is None:
            eps = PAPER_EPS.get(self.name, 1.0) * median / _PAPER_MEDIAN
        rule = "trace" if stepsize is None else stepsize
        self.stepsizes, self.eps = choose_constants(
            self.name, basis.spectrum, self.width, rule, eps, self._score
        )

    def prepare(self, signals: int) -> None:
        self.matrix.dictionary.expect(signals * (6 if self.pursues else 1), self.width, self.precision)

    def __call__(self, block: Block) -> Fit:
        search = self._search(block, self.max_iter)
        X, R = finish(
            self.matrix, block, search.best, np.count_nonzero(search.best, axis=1), self.k, self.precision
        )
        return self.judged(block, X, R, search.iterations, search.status)

    def _search(self, block: Block, max_iter: int) -> Search:
        matrix, Y = self.matrix, block.Y
        search = Search(len(Y), matrix.n, max(block.tol, _SINGLE_PRECISION_GOAL), 20 if self.pursues else 50)
        X = np.zeros_like(search.best) if block.start is None else block.start.astype(np.float32)
        R, damping = residuals(matrix.single_atoms, X, Y.astype(np.float32)), np.ones((len(Y), 1), np.float32)
        for t in range(max_iter):
            R *= damping * np.float32(self.stepsizes.take(t, mode="clip"))
            U = self._direction(R, self.eps.take(t, mode="clip"))
            U += X
            X, R = self._project(U, Y)
            loss = norms(R)
            if self.backtracks and (overshot := loss > 1 + 1e-5).any():
                damping[overshot] /= 2
                X[overshot], R[overshot], loss[overshot] = 0, Y[overshot], 1 + damping[overshot, 0]
            going = search.record(X, loss)
            if not going.all():
                X, R, Y, damping = X[going], R[going], Y[going], damping[going]
            if not len(Y):
                break
        return search

    def _direction(self, R: Array, eps: float) -> Array:
        return (
            self.matrix.eigenbasis.newton(R, eps)
            if self.name in PAPER_EPS
            else R @ self.matrix.single_atoms.T
        )

    def _project(self, U: Array, Y: Array) -> tuple[Array, Array]:
        if self.pursues:
            X, R = self.matrix.dictionary.pursue(Y, U, self.width, self.precision, refine=False)
            return X.astype(np.float32), R.astype(np.float32)
        X = np.maximum(U, 0) * largest_mask(U, self.width)
        return X, residuals(self.matrix.single_atoms, X, Y.astype(np.float32))

    def _score(self, stepsize: float, eps: float) -> float:
        truth = validation_signals(self.matrix.n, self.width, 32)
        Y = truth @ self.matrix.A.T
        size = np.maximum(norms(Y), np.finfo(float).tiny)
        self.stepsizes, self.eps = np.array([stepsize]), np.array([eps])
        search = self._search(Block(Y / size[:, None], size, 0.0), 16)
        return float(
            np.mean(np.maximum(error_db(search.best * size[:, None], truth), -80) + search.iterations)
        )


class NDRT(Thresholding):
    name, pursues = "ndrt", False


class NDRTP(Thresholding):
    name, pursues = "ndrtp", True


class RHT(Thresholding):
    name, pursues = "rht", False


class RHTP(Thresholding):
    name, pursues = "rhtp", True
