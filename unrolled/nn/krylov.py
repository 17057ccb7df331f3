"""The view of `NewtonFrame` from products alone, under any weights, gaps and background.

A few steps of Lanczos on A A' take the place of the SVD. The same steps from a random vector tell how A's
singular values lie (Ubaru, Chen and Saad, 2017).
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unrolled.losses import Loss
from unrolled.nn.background import fitted_background, smooth_atoms
from unrolled.nn.functional import row_scales
from unrolled.nn.newton import EPS_CHOICES, LEVERAGE, QUIETEST, Readings, View, likeliest
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.operators.conjugate_gradients import Map, dot
from unrolled.nn.operators.lanczos import Ritz, lanczos, roughly_solved
from unrolled.nn.thresholds.contract import random_signs

_LEAST_EPS, _LARGEST_EPS = 1e-5, 1e3  # times the mean squared norm of a row
_WILD = 4.0  # under a robust loss, a residual of so many times the median one has half its weight


class KrylovFrame:
    """The readings are y itself. Their `visible` holds the weights, and `outside` the probe's spectrum."""

    def __init__(self, matrix: TorchOperator, dtype: torch.dtype, loss: Loss, background: str | None) -> None:
        self.matrix, self.dtype, self.loss, (self.rank, self.n) = matrix, dtype, loss, matrix.shape
        self.column_norms = matrix.column_energies.sqrt()[None]
        self._factors = torch.where(self.column_norms > 0, 1 / self.column_norms, 0)
        self._atoms = None if background is None else smooth_atoms(matrix, background).to(dtype)
        shares = torch.logspace(math.log10(_LEAST_EPS), math.log10(_LARGEST_EPS), EPS_CHOICES)
        self.eps = (shares * self.n / self.rank).to(matrix.like.device, dtype)
        self._probe = random_signs(self.eps.new_empty(1, self.rank))[None]

    def read(self, y: Tensor, visible: Tensor | None = None) -> Readings:
        size = row_scales(y)
        values = (y / size).to(self.dtype)
        weights = torch.ones_like(values) if visible is None else visible.to(values)
        weights = weights * (weights > 0).sum(dim=1, keepdim=True) / weights.sum(dim=1, keepdim=True)
        shared = weights[:1] if visible is None else weights
        probe = lanczos(
            partial(self._gram, shared), self._whitened(shared, self._probe * shared.clamp(min=1e-30).rsqrt())
        )
        outside = torch.cat([probe.values, probe.amounts.square()], dim=1).expand(len(y), -1)
        scale = self._fit_residual(weights, self._whitened(weights, values), outside)[2].sqrt()
        return Readings(values / scale, weights, outside, scale * size)

    def view(
        self, readings: Readings, point: Tensor, stepsize: Tensor, holds_eps: bool = False, least: Any = 0.0
    ) -> View:
        """As `NewtonFrame.view`, with one leverage for all entries. The gradient never passes through eps."""
        residual, weights = readings.values - self._forward(point), readings.visible
        if self.loss.is_robust:
            sizes = self._whitened(weights, residual).detach().abs()
            weights = weights / (
                1 + (sizes / (_WILD * sizes.median(dim=1, keepdim=True).values + QUIETEST)) ** 2
            )
        residual = self._whitened(weights, residual)
        own, eps, variance = self._fit_residual(weights, residual, readings.outside)
        z = roughly_solved(partial(self._gram, weights), residual, own, eps)
        variance = variance + 2 * dot(z.detach(), residual - residual.detach()) / self.rank
        values, counts = readings.outside.chunk(2, dim=1)
        leverage = (dot(counts, values / (values + eps)) / self.n).clamp(*LEVERAGE)
        u, error = point + stepsize * self._adjoint(weights, z) / leverage.clamp(min=least), variance.sqrt()
        return View(u, (error * (1 / leverage - 1).sqrt()).expand_as(u), error, torch.ones_like(z))

    def predicted(self, readings: Readings, x: Tensor) -> Tensor:
        """The readings that x and the best background make."""
        fitted = self._forward(x)
        return fitted + self.background(readings.visible, readings.values - fitted)

    def background(self, weights: Tensor, residual: Tensor) -> Tensor:
        return (
            0 * residual
            if self._atoms is None
            else fitted_background(self._atoms.to(residual), residual, weights.to(residual))
        )

    def _fit_residual(self, weights: Tensor, residual: Tensor, probe: Tensor) -> tuple[Ritz, Tensor, Tensor]:
        """The residual's `lanczos`, the likeliest eps, and the variance of the error."""
        own, (values, counts) = lanczos(partial(self._gram, weights), residual), probe.chunk(2, dim=1)
        count = counts.sum(dim=1, keepdim=True)
        variances = (own.amounts.square()[..., None] / (own.values[..., None] + self.eps)).sum(
            dim=1
        ) / count + QUIETEST
        spreads = -(counts[..., None] * (values[..., None] + self.eps).log()).sum(dim=1)
        shares = likeliest(spreads, count, variances)
        eps = dot(shares, self.eps.log()).exp()
        return own, eps, dot(shares, variances)

    def _forward(self, x: Tensor) -> Tensor:
        return self._product(self.matrix, x * self._factors.to(x))

    def _adjoint(self, weights: Tensor, z: Tensor) -> Tensor:
        return self._product(self.matrix.adjoint, z * weights.sqrt()) * self._factors.to(z)

    def _product(self, function: Map, rows: Tensor) -> Tensor:
        """A dense A has a precision of its own, and the other forms take that of the rows."""
        return function(rows.to(self.matrix.like)).to(rows) if self.matrix.is_dense else function(rows)

    def _whitened(self, weights: Tensor, residual: Tensor) -> Tensor:
        return (
            residual if self._atoms is None else residual - self.background(weights, residual)
        ) * weights.sqrt()

    def _gram(self, weights: Tensor, z: Tensor) -> Tensor:
        return self._whitened(weights, self._forward(self._adjoint(weights, z)))
