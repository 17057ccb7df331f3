"""The Newton direction with an Onsager correction."""

from typing import Any

import numpy as np

from unrolled.classic.loop import Callback, Iterates, Judge, Loop
from unrolled.core.arrays import Array, nonzero, norms
from unrolled.core.checks import as_positive
from unrolled.core.errors import InputError
from unrolled.core.prior import Prior, denoise
from unrolled.core.result import Result

RANK_CUT = 1e-7
# The variance of r never counts as less than this share of the signal's mean square.
QUIETEST = 1e-26


def vamp(
    A: Any,
    y: Any,
    *,
    damping: float = 0.85,
    max_iter: int = 300,
    tol: float | None = None,
    callback: Callback | None = None,
) -> Result:
    """Vector approximate message passing (Rangan, Schniter and Fletcher), also called OAMP (Ma and Ping).

        r <- p + n / rank * pinv(A) (y - A p)
        x <- the posterior mean, given that r is x plus Gaussian noise of a variance read off the residual
        p <- (x - a r) / (1 - a), damped, where a is the mean of dx/dr

    It needs neither k nor the noise level, since the prior is refitted at every step, but A must be a wide
    array that looks random. This is the bare iteration, whose x is dense on noisy data. `unrolled.solve` and
    `unrolled.nn.VAMP` end it with a pursuit.
    """
    loop = Loop(A, y, tol, Judge(descends=False))
    if not isinstance(loop.A, np.ndarray):
        raise InputError(
            "vamp needs the SVD of a dense A. Pass A.toarray(), or use ndrtp, which keeps A sparse."
        )
    damping = as_damping(damping)
    U, s, Vt = np.linalg.svd(loop.A, full_matrices=False)
    rank = max(int(np.sum(s > RANK_CUT * s[0])), 1)
    U, s, Vt, gain = U[:, :rank], nonzero(s[:rank]), Vt[:rank], loop.n / rank

    def iterates(y: Array, p: Array) -> Iterates:
        z = y @ U / s  # now z = Vt x, with orthonormal rows
        size = nonzero(norms(z)) / np.sqrt(rank)
        z, prior = z / size, Prior.initial(np.ones(1), 1 / gain)
        while True:
            residual = z - Vt @ p
            r = p + gain * residual @ Vt
            noise = np.maximum((gain - 1) * np.mean(residual**2, keepdims=True), QUIETEST)
            x, _, a, prior = denoise(r, noise, prior)
            p = damping * (x - a * r) / (1 - a) + (1 - damping) * p
            yield x * size

    return loop.run("vamp", iterates, max_iter, None, callback)


def as_damping(value: Any) -> float:
    """The share of each new message that is taken."""
    if as_positive(value, "damping") > 1:
        raise InputError(f"damping is {value!r}, but must be above 0 and at most 1.")
    return float(value)
