"""Any A with its x on a grid, in the terms that a convolution has of itself."""

import math

import torch
from torch import Tensor

from unrolled.core.layout import Shape
from unrolled.nn.operators.base import TorchOperator


class OnGrid:
    """y need not lie on that grid, so it is shown there by the adjoint. The methods are those of `Convolved`."""

    channels, upsample = (1, 1), 1

    def __init__(self, matrix: TorchOperator, grid: Shape) -> None:
        self.matrix, self.grid = matrix, grid

    @property
    def widths(self) -> list[int]:
        """Along each axis, how many atoms one in the middle overlaps more than faintly, halved."""
        x = self.matrix.like.new_zeros(self.grid)
        x[tuple(size // 2 for size in self.grid)] = 1
        overlaps = self.matrix.adjoint(self.matrix(x.flatten()[None])).reshape(self.grid).abs()
        return [len(each.unique()) // 2 + 1 for each in (overlaps > 0.05 * overlaps.max()).nonzero().T]

    def rows(self, planes: Tensor) -> Tensor:
        return planes.flatten(1)

    def measured_planes(self, y: Tensor) -> Tensor:
        return y.reshape(len(y), 1 + self.matrix.layout.is_complex, *self.matrix.layout.y_shape)

    def measure(self, x: Tensor) -> Tensor:
        return self.measured_planes(self.matrix(self._flat(x)).to(x))

    def shown(self, values: Tensor) -> Tensor:
        return self._planes(self.matrix.adjoint(self._flat(values)), values) / math.sqrt(
            self.matrix.spectrum.column_energy
        )

    def directions(self, residual: Tensor, eps: Tensor) -> tuple[Tensor, Tensor]:
        steps = [self._planes(self.matrix.newton(self._flat(residual), each), residual) for each in eps]
        return steps[0], torch.cat(steps, dim=1)

    def _flat(self, planes: Tensor) -> Tensor:
        return planes.flatten(1).to(self.matrix.like)

    def _planes(self, x: Tensor, like: Tensor) -> Tensor:
        return x.reshape(-1, 1, *self.grid).to(like)
