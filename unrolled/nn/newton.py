"""NDRT's Newton step as a noisy view of x, with the eps that each signal's residual calls for.

With A's columns scaled to norm one and A = U S V', the *readings* S^-1 U' y are V' x plus noise. Every
matrix, however it is conditioned, then looks like one with orthonormal rows.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.core.spectrum import gram_svd
from unrolled.nn.derivatives import SVD, differentiable_svd
from unrolled.nn.functional import row_norms, row_scales

EPS_CHOICES = 24
# eps runs from this share of the least squared singular value to this multiple of the largest.
_LEAST_EPS, _LARGEST_EPS = 1e-3, 1e2
_LOG_ODDS_OF_NO_NOISE = 4.0
# An atom that no reading sees, or that they fix entirely, would get an infinite sigma or none.
LEVERAGE = (1e-4, 0.98)
_MOSTLY = 0.8  # the squared cosine from which a singular vector counts as constant
QUIETEST = 1e-12  # the variance of float32's rounding, beside a mean square of one


class Readings(NamedTuple):
    """A batch of measurements along A's singular vectors, scaled so that x has a mean square near one.

    Attributes
    ----------
    values : (batch, rank)
    visible : (batch, rank)
        How much each reading counts: as a rule one, and zero if it is hidden from the layers.
    outside : (batch, 1)
        The energy of y outside A's range, which can only be noise.
    size : (batch, 1)
        The scale that was taken out, in A's dtype.
    """

    values: Tensor
    visible: Tensor
    outside: Tensor
    size: Tensor


class View(NamedTuple):
    """u is x plus noise of deviation sigma. `error` is the deviation of the point that the step left from.

    `weights` holds s^2 / (s^2 + eps) for every reading, hidden or not.
    """

    u: Tensor
    sigma: Tensor
    error: Tensor
    weights: Tensor


class NewtonFrame:
    """The factors of one matrix. All that the layers touch is in `dtype`, and refers to unit columns."""

    def __init__(self, A: Tensor, dtype: torch.dtype) -> None:
        factors = unit_factors(A)
        self.rank, self.dtype = len(factors[1]), dtype
        self.outside_count = len(A) - self.rank
        self._fill(A, dtype, *factors)

    def following(self, A: Tensor, factors: SVD) -> "NewtonFrame":
        """The same frame with derivatives in A, given its `unit_factors`."""
        frame = copy.copy(self)
        frame._fill(A, self.Vt.dtype, *differentiable_svd(_unit_columns(A.cpu().double()), *factors))
        return frame

    def _fill(self, A: Tensor, dtype: torch.dtype, U: Tensor, s: Tensor, Vt: Tensor) -> None:
        squares, self.column_norms = s.square(), row_norms(A.cpu().double().T).T.to(A)
        self.U, self.s = U.to(A).contiguous(), s.to(A)
        least, largest = _LEAST_EPS * squares.min(), _LARGEST_EPS * squares.max()
        eps = least * (largest / least) ** torch.linspace(0, 1, EPS_CHOICES, dtype=torch.float64)
        weights = squares / (squares + eps[:, None])
        # A matrix of one sign reads the sum of x in full, where a random one sees only its share of any
        # pattern. The step would overshoot by n / rank along it, and shift every entry at once.
        reads_sum = Vt.sum(dim=1).square() > _MOSTLY * A.shape[1]
        self.emphasis = torch.where(reads_sum, self.rank / A.shape[1], 1.0).to(A.device, dtype)
        self.Vt, self.Vt_squared, self.eps, self.weights, self.log_weights = (
            each.to(A.device, dtype).contiguous() for each in (Vt, Vt.square(), eps, weights, weights.log())
        )

    def read(self, y: Tensor, visible: Tensor | None = None) -> Readings:
        """The readings of a batch y. `visible` is a mask of those to use, by default all."""
        along = y / row_scales(y) @ self.U
        values = (along / self.s).to(self.Vt.dtype)
        outside = (y / row_scales(y) - along @ self.U.T).square().sum(dim=1, keepdim=True).to(values)
        visible = self.emphasis.expand_as(values) if visible is None else self.emphasis * visible
        scale = self._fit_residual(values, visible, outside)[1].sqrt()
        return Readings(values / scale, visible, outside / scale.square(), scale * row_norms(y))

    def view(
        self, readings: Readings, point: Tensor, stepsize: Tensor, holds_eps: bool = False, least: Any = 0.0
    ) -> View:
        """Step from `point` along (A'A + eps I)^-1 A' (y - A point), so far that each entry is unbiased.

        With `holds_eps`, the gradient does not pass through the choice of eps. A `least` leverage keeps the
        step shorter.
        """
        residual = readings.values - point @ self.Vt.T
        weights, variance = self._fit_residual(residual, readings.visible, readings.outside, holds_eps)
        used = weights * readings.visible
        leverage = (used @ self.Vt_squared).clamp(*LEVERAGE)
        u = point + stepsize * (used * residual) @ self.Vt / leverage.clamp(min=least)
        error = variance.sqrt()
        return View(u, error * (1 / leverage - 1).sqrt(), error, weights)

    def predicted(self, readings: Readings, x: Tensor) -> Tensor:
        """The readings that x makes."""
        return x @ self.Vt.T

    def _fit_residual(
        self, residual: Tensor, visible: Tensor, outside: Tensor, holds_eps: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The weights of the likeliest eps, and the variance of the error in x.

        An error of variance v with noise of variance v eps gives a reading the variance v (1 + eps / s^2).
        So noise shows as a residual that grows in the weak directions.
        """
        squares, count = residual.square() * visible, visible.sum(dim=1, keepdim=True) + self.outside_count
        variances = (squares @ self.weights.T + outside / self.eps) / count + QUIETEST
        spreads = visible @ self.log_weights.T - self.outside_count * self.eps.log()
        shares = likeliest(spreads, count, variances)
        shares = shares.detach() if holds_eps else shares
        return shares @ self.weights, (shares * variances).sum(dim=1, keepdim=True)


def likeliest(spreads: Tensor, count: Tensor, variances: Tensor) -> Tensor:
    """The chance of each eps, from the log-determinant of its precision and the variance that it implies."""
    prior = _LOG_ODDS_OF_NO_NOISE * (torch.arange(EPS_CHOICES, device=count.device) == 0).to(spreads)
    shares = ((spreads - count * variances.log()) / 2 + prior).softmax(dim=1)
    return shares * (shares > torch.finfo(shares.dtype).eps)  # no subnormal numbers


def unit_factors(A: Tensor) -> SVD:
    """The SVD of A with unit columns, in float64 on the CPU. Any directions suit a zero matrix."""
    unit = _unit_columns(A.cpu().double()).numpy() if A.any() else np.eye(*A.shape)
    U, squares, Vt = map(torch.from_numpy, gram_svd(unit))
    return U, squares.sqrt(), Vt


def _unit_columns(A: Tensor) -> Tensor:
    return A / row_scales(A.T).T
