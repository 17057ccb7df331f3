"""NNLS on the fast path."""

import numpy as np

from unrolled.core.result import Status, statuses
from unrolled.solvers.method import Block, Fit, Method


class NNLS(Method):
    """The compiled active-set method. With k, the largest k entries are kept and refitted."""

    name = "nnls"

    def prepare(self, signals: int) -> None:
        self.matrix.dictionary.gram(np.float64)

    def __call__(self, block: Block) -> Fit:
        X, R = self.matrix.dictionary.nnls(block.Y, block.start)
        status = statuses(len(block), Status.CONVERGED)
        if self.k is not None and len(rows := np.flatnonzero(np.count_nonzero(X, axis=1) > self.k)):
            X[rows], R[rows] = self.matrix.dictionary.pursue(block.Y[rows], X[rows], self.k)
            status[rows] = Status.STALLED
        return self.judged(block, X, R, np.ones(len(block), int), status)
