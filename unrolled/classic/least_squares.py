"""Nonnegative least squares."""

from typing import Any

from unrolled.classic.loop import Iterates, Loop
from unrolled.classic.pursuit import exact_nnls
from unrolled.core.arrays import Array
from unrolled.core.result import Result


def nnls(A: Any, y: Any) -> Result:
    """argmin |y - A x| over x >= 0, exactly.

    An array goes to an active-set method (Lawson and Hanson, 1974), and a sparse matrix or an operator to
    projected conjugate gradients. The answer is converged only if it meets the KKT conditions.
    """
    loop = Loop(A, y)

    def iterates(y: Array, _: Array) -> Iterates:
        yield exact_nnls(loop.A, y)
        return None

    return loop.run("nnls", iterates, max_iter=2)
