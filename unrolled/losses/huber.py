"""Huber's loss, with the scale that minimises it: his "Proposal 2" (1964), in the convex form of Owen (2007).

For m whitened residuals r, let N be the least value over s of  m s + sum(s rho(r / s)),  where rho(t) is
t^2 up to the corner and goes on in a straight line. N is a norm of r. The loss is N^2 / (4 m), which is
convex, and is the sum of squares wherever no residual passes the corner.
"""

from typing import NamedTuple

import numpy as np

from unrolled.core.arrays import Array, nonzero
from unrolled.losses.base import Loss

# In units of the scale, as in scikit-learn's HuberRegressor. Under Gaussian noise the scale is about two
# thirds of the deviation, and the fit has nine tenths of the efficiency of least squares.
_CORNER, _SCALE_A_DEVIATION = 1.35, 0.65
# Gaussian noise passes this many scales about once in a thousand times.
_WILD = 5.0
# Where most measurements are met exactly, the scale stops at this share of the median one, to stay smooth.
_LEAST_SCALE = 1e-7
# A straight line has no curvature. This share of that of the parabola above it keeps Newton's step finite.
_FLATTEST = 1e-2


class _Scaled(NamedTuple):
    """`shares` is how much of each residual lies within the corner. The others are columns."""

    shares: Array
    slope: Array
    misfit: Array


class Huber(Loss):
    name = "huber"
    is_robust = True

    def __init__(self, W: Array | None = None) -> None:
        self._W = W

    def weighted(self, W: Array | None) -> "Huber":
        return Huber(W)

    def misfit(self, Y: Array, fitted: Array, W: Array | None) -> Array:
        return Huber(W)._scaled(Y, fitted).misfit[:, 0]

    def gradient(self, Y: Array, fitted: Array) -> Array:
        scaled = self._scaled(Y, fitted)
        return scaled.slope * scaled.shares * (fitted - Y)

    def curvature(self, Y: Array, fitted: Array, is_far: bool = False) -> Array:
        """At a fixed scale. From afar it is that of iteratively reweighted least squares."""
        shares, slope, _ = self._scaled(Y, fitted)
        return slope * (shares if is_far else np.where(shares < 1, _FLATTEST * shares, 1))

    def tamed(self, Y: Array, fitted: Array) -> Array:
        shares = self._scaled(Y, fitted).shares
        return np.where(shares < _CORNER / _WILD, fitted + shares * _WILD / _CORNER * (Y - fitted), Y)

    def influence(self, scores: Array) -> Array:
        return _CORNER / np.maximum(np.abs(scores) / _SCALE_A_DEVIATION, _CORNER)

    def deviation(self, R: Array, spare: Array) -> Array:
        return _scale(np.abs(R), spare[:, None])[:, 0] / _SCALE_A_DEVIATION

    def _scaled(self, Y: Array, fitted: Array) -> _Scaled:
        W = self._W
        sizes = np.abs(self.whiten(fitted - Y, W))
        m = np.full((len(Y), 1), Y.shape[1]) if W is None else (W != 0).sum(axis=1, keepdims=True)
        least = _LEAST_SCALE * _median_nonzero(np.abs(self.whiten(Y, W)))
        scale = np.maximum(_scale(sizes, m), least)
        inner = np.minimum(sizes, _CORNER * scale)
        # N is counted from its value at an exact fit, which the least scale keeps above zero.
        at_exact = m * least
        rise = m * (scale - least) + np.sum(inner * (2 * sizes - inner), axis=1, keepdims=True) / scale
        shares = _CORNER * scale / np.maximum(sizes, _CORNER * scale)
        slope = (rise + at_exact) / (2 * m * scale)
        return _Scaled(shares, slope, rise * (rise + 2 * at_exact) / (4 * m))


def _scale(sizes: Array, m: Array) -> Array:
    """The s of each row at which sum(min(sizes / s, corner)^2) is m.

    A wrong guess of how many lie past the corner overstates that sum, so the least of the guesses is right.
    """
    within = np.cumsum(np.sort(sizes, axis=1) ** 2, axis=1)
    room = m - _CORNER**2 * np.arange(sizes.shape[1])[::-1]
    variances = np.divide(within, room, out=np.full(within.shape, np.inf), where=room > 0)
    return np.sqrt(variances.min(axis=1, keepdims=True))


def _median_nonzero(sizes: Array) -> Array:
    middle = sizes.shape[1] - 1 - (sizes != 0).sum(axis=1) // 2
    return nonzero(np.sort(sizes, axis=1)[np.arange(len(sizes)), middle, None])
