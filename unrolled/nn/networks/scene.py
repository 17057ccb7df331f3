"""Measurements as a `RecurrentThresholding` sees them: above their floor, in units of the noise."""

import math
from typing import Any

import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from unrolled.core.errors import InputError, option
from unrolled.core.layout import Shape
from unrolled.losses import LOSSES
from unrolled.nn.background import Floor, fitted_background, low_share, smooth_atoms
from unrolled.nn.functional import row_norms, row_scales
from unrolled.nn.networks.estimator import Estimate, Measured, cut_to_k

_QUIETEST = 3e-3  # the noise is taken to be at least this share of y
_WILD = 6.0  # under a robust loss, a residual pulls no harder past so many times its typical size


def compressed(values: Tensor) -> Tensor:
    """Like asinh, and faster."""
    return values.abs().log1p() * values.sign()


class Scene:
    """A batch of measurements as planes in units of their noise, without the known background.

    x is in units of that noise over the norm of a column, so an entry of one is barely seen.
    """

    def __init__(self, network: Any, measured: Measured) -> None:
        self.grid, self.loss, kind = network._grid(), LOSSES[network.loss], network._fitted_kind
        y, known = measured.y, 0 * measured.y if measured.known is None else measured.known
        self.floor = Floor(kind, self.grid.widths) if kind and network.shape is None else None
        self.atoms = smooth_atoms(network.matrix, kind) if kind and network.shape is not None else None
        self.norm = self.grid.column_norm
        y, known = (self.grid.measured_planes(each) for each in (y - known, known))
        y = y if measured.weights is None else _without_gaps(y, measured.weights.reshape(y.shape))
        level = 0 * y if self.floor is None else self.floor.under(y)
        if self.loss.is_for_counts:
            self.noise = ((known + level).flatten(1).mean(dim=1, keepdim=True).relu() + 1).sqrt()
        else:
            self.noise = noise_level(y - level, network.matrix.layout.y_shape)
        noise, dtype = self.noise.reshape(-1, *[1] * (y.ndim - 1)), network.convolutions[0].bias.dtype
        self.y, self.level, self.known = ((each / noise).to(dtype) for each in (y, level, known))
        self._noise, self.atoms = noise.to(dtype), None if self.atoms is None else self.atoms.to(dtype)

    def fitted(self, x: Tensor) -> Tensor:
        return self.grid.measure(x) / self.norm

    def residual(self, fitted: Tensor, level: Tensor) -> Tensor:
        residual = self.y - level - fitted
        if self.atoms is None:
            return residual
        return residual - fitted_background(self.atoms, residual.flatten(1)).reshape(residual.shape)

    def whitened(self, residual: Tensor, fitted: Tensor, level: Tensor) -> Tensor:
        if not self.loss.is_for_counts:
            return residual
        return residual * (((fitted + level + self.known).relu() + 1 / self._noise) / self._noise).rsqrt()

    def directions(self, residual: Tensor, eps: Tensor) -> tuple[Tensor, Tensor]:
        """The step for the first eps, and for each eps its sum over a block of the finer grid."""
        if self.loss.is_robust:
            limit = _WILD * residual.detach().abs().flatten(1).mean(dim=1).reshape(self._noise.shape).clamp(
                min=1
            )
            residual = residual.clamp(-limit, limit)
        phases = self.grid.channels[1]
        step, means = self.grid.directions(residual * self.norm, eps * phases * self.norm**2)
        return step, means * math.sqrt(phases)

    def in_units(self, x: Tensor) -> Tensor:
        return self.grid.rows(x).to(self.noise) * (self.noise / self.norm)

    def estimate(self, x: Tensor, level: Tensor, k: Tensor | None) -> Estimate:
        """The doubts are the share of y that is left, and the share of x that is in use."""
        fitted = self.fitted(x)
        residual, rows = self.residual(fitted, level), self.in_units(x)
        residual = residual if self.floor is None else residual - self.floor.smoothed(residual)
        left = row_norms(residual.flatten(1)) / row_norms(fitted.flatten(1)).clamp(min=1e-6)
        in_use = (rows / row_scales(rows)).sum(dim=1, keepdim=True).square() / rows.shape[1]
        return Estimate(cut_to_k(rows, rows, k), torch.cat([left.to(rows), in_use], dim=1))


def _without_gaps(y: Tensor, weights: Tensor) -> Tensor:
    """A gap takes the value of the nearest measurement."""
    flat = weights.flatten(1)
    if ((flat > 0) & (flat < flat.amax(dim=1, keepdim=True))).any():
        raise InputError(
            f"This network learned from measurements of equal weight, so its {option('weights')} may only "
            "mark gaps, by zeros."
        )
    nearest = (
        distance_transform_edt(each.cpu() == 0, return_distances=False, return_indices=True)
        for each in weights
    )
    return torch.stack([signal[tuple(places)] for signal, places in zip(y, nearest, strict=True)])


def noise_level(y: Tensor, grid: Shape) -> Tensor:
    """From high differences of planes, which smooth atoms hardly reach and few rough ones disturb."""
    rough, gain, rows = y, 1.0, y.flatten(1)
    for axis, size in enumerate(grid, start=2):
        order = min(6 // sum(each > 1 for each in grid) if size > 1 else 0, size - 1)
        rough, gain = rough.diff(order, dim=axis), gain * math.comb(2 * order, order)
    sizes = rough.abs().flatten(1)
    # A third of Gaussian noise lies within 0.43 deviations.
    level = low_share(sizes, 3) / (0.43 * math.sqrt(gain))
    return torch.maximum(level, _QUIETEST * row_scales(rows) / math.sqrt(math.prod(grid)))
