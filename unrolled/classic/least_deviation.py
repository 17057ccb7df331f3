"""First-order methods for nonnegative least absolute deviation (Petersen, Bah and Jung, 2021)."""

from itertools import count
from typing import Any, NamedTuple

import numpy as np

from unrolled.classic.loop import Callback, Iterates, Judge, Loop
from unrolled.classic.steps import relu
from unrolled.core.arrays import Array, nonzero, norms
from unrolled.core.checks import as_choice, as_positive
from unrolled.core.result import Result, Status
from unrolled.core.spectrum import Spectrum

_JUDGE = Judge(order=1, descends=False)
# The restart rule of Applegate et al. (2021): the error fell enough, or the run has been too long.
_CHECK_EVERY = 16
_ENOUGH_DECAY = 0.2
_LONGEST_SHARE = 0.36
_BALANCE_RANGE = 1e6


class _Point(NamedTuple):
    """A primal and a dual point, with their images A x and A'w."""

    x: Array
    w: Array
    Ax: Array
    Atw: Array

    def gap(self, y: Array) -> float:
        return float(np.abs(self.Ax - y).sum() + y @ self.w)

    def error(self, y: Array) -> float:
        """The duality gap, and what the dual point's infeasibility could add to it."""
        return abs(self.gap(y)) + float(norms(self.x) * norms(relu(-self.Atw)))

    def towards(self, other: "_Point", share: float) -> "_Point":
        return _Point(*(mine + share * (theirs - mine) for mine, theirs in zip(self, other, strict=True)))


def nnlad(
    A: Any,
    y: Any,
    *,
    averages: bool = False,
    balance: float | str = 1.0,
    restart: bool = False,
    max_iter: int = 100_000,
    tol: float | None = None,
    x0: Any = None,
    callback: Callback | None = None,
) -> Result:
    """argmin |y - A x|_1 over x >= 0, by Algorithm 1 of Petersen et al., a Chambolle-Pock iteration.

        w <- clip(w + sigma1 (A (2 x - x_previous) - y), -1, 1)
        x <- relu(x - sigma2 A'w)

    Parameters
    ----------
    A : (m, n) array, sparse matrix or LinearOperator
    y : (m,) or (batch, m)
    averages : bool
        Report the running mean of the iterates, which has a proven rate but is much slower.
    balance : float or "auto"
        sigma1 / sigma2, whose product is (0.99 / |A|)^2. The paper's 1 depends on the units of A and y.
        "auto" does not.
    restart : bool
        Start afresh, from the better of the iterate and the mean, whenever the error has fallen enough.
        An automatic balance is revised at each restart. Use both for speed.
    tol : float
        Stop once the duality gap is at most tol |y|_1 and A'w >= 0 holds to the same relative accuracy.
    max_iter, x0, callback
        As in `ndrt`.
    """
    loop = Loop(A, y, tol, _JUDGE)
    A, stepsize = loop.A, 0.99 / np.sqrt(Spectrum.of(loop.A).largest)
    is_automatic = isinstance(balance, str) and as_choice(balance, "balance", ["auto"]) == "auto"
    fixed_weight = None if is_automatic else np.sqrt(as_positive(balance, "balance"))
    slack = loop.tol * np.sqrt(loop.m) * loop.scales
    typical_column = nonzero(norms(loop.scales)) / np.sqrt(loop.n)

    def step(point: _Point, previous_Ax: Array, y: Array, weight: float) -> _Point:
        w = np.clip(point.w + stepsize * weight * (2 * point.Ax - previous_Ax - y), -1, 1)
        Atw = A.T @ w
        x = relu(point.x - stepsize / weight * Atw)
        return _Point(x, w, A @ x, Atw)

    def iterates(y: Array, x: Array) -> Iterates:
        # The best weight is the ratio of the distances that w and x must travel.
        weight = first_weight = fixed_weight or np.sqrt(loop.m) * typical_column / nonzero(norms(y))
        point = mean = anchor = _Point(x, np.zeros(loop.m), A @ x, np.zeros(loop.n))
        previous_Ax, age, allowed_gap = point.Ax, 0, loop.tol * np.abs(y).sum()
        for t in count(1):
            point, previous_Ax, age = step(point, previous_Ax, y, weight), point.Ax, age + 1
            if averages or restart:
                mean = mean.towards(point, 1 / age)
            shown = mean if averages else point
            yield shown.x
            if loop.tol > 0 and shown.gap(y) <= allowed_gap and np.all(shown.Atw >= -slack):
                break
            if restart and age % _CHECK_EVERY == 0:
                better = min(point, mean, key=lambda each: each.error(y))
                if better.error(y) <= _ENOUGH_DECAY * anchor.error(y) or age >= _LONGEST_SHARE * t:
                    if is_automatic:
                        weight = _revised_weight(weight, first_weight, anchor, better)
                    point = mean = anchor = better
                    previous_Ax, age = point.Ax, 0
        return Status.CONVERGED

    return loop.run("nnlad", iterates, max_iter, x0, callback)


def _revised_weight(weight: float, first: float, start: _Point, end: _Point) -> float:
    """Halfway, on a log scale, to the ratio of the distances that w and x have just travelled."""
    dual, primal = norms(end.w - start.w), norms(end.x - start.x)
    if dual == 0 or primal == 0:
        return weight
    revised = np.sqrt(weight) * np.sqrt(dual / primal)
    return float(np.clip(revised, first / _BALANCE_RANGE, first * _BALANCE_RANGE))


def nnlad_subgradient(
    A: Any,
    y: Any,
    *,
    max_iter: int = 20_000,
    tol: float | None = None,
    x0: Any = None,
    callback: Callback | None = None,
) -> Result:
    """NNLAD by projected subgradients with Polyak's stepsize, the slow baseline of Petersen et al.

        g = A' sign(A x - y),   x <- relu(x - |A x - y|_1 / |g|^2 g)

    That stepsize takes the least residual to be zero, so on noisy data the iterates do not settle and the
    best is returned. Parameters are those of `ndrt`.
    """
    loop = Loop(A, y, tol, _JUDGE)

    def iterates(y: Array, x: Array) -> Iterates:
        x = relu(x)
        while True:
            residual = loop.A @ x - y
            g = loop.A.T @ np.sign(residual)
            if loop.tol > 0 and not np.where(x > 0, g, relu(-g)).any():  # the subgradient proves x optimal
                yield x
                return Status.CONVERGED
            length = nonzero(norms(g))
            x = relu(x - np.abs(residual).sum() / length * (g / length))
            yield x

    return loop.run("nnlad_subgradient", iterates, max_iter, x0, callback)
