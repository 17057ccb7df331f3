"""A stage takes a batch without its units, and gives a `Fit`."""

from typing import ClassVar

import numpy as np

from unrolled.core.arrays import Array
from unrolled.core.caching import Caching
from unrolled.core.result import Status
from unrolled.core.verdict import noise_allowance
from unrolled.solvers.problem import Problem
from unrolled.solvers.records import Batch, Fit


class Stage(Caching):
    """It factorises nothing until a signal reaches it, so easy problems never pay for the later stages."""

    # A challenger's fit replaces the best so far only if it is converged. Any other may also just fit better.
    is_challenger = False
    is_last_resort: ClassVar[bool] = False  # its fit always does
    needs_start: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def prepare(self, signals: int) -> None:
        """Factorise what this many signals will need, while all threads are free to help."""

    def is_needed(self, batch: Batch, best: Fit, status: Array) -> Array:
        """Which signals it takes after earlier stages. Within the stated noise, a closer fit is no better."""
        left = self.problem.distance(best.misfit)
        is_open = (status != Status.CONVERGED) & (status != Status.MAX_ITER) & ~best.is_clipped
        return is_open & ((left > allowance(batch)) | (left <= batch.tol))

    def __call__(self, batch: Batch, best: Fit | None) -> Fit:
        raise NotImplementedError


def allowance(batch: Batch) -> Array:
    """The largest residual that the stated noise or the tolerance accounts for."""
    if batch.noise is None:
        return np.full(len(batch), batch.tol)
    return np.maximum(batch.tol, noise_allowance(batch.noise, np.maximum(batch.measurements, 1)))
