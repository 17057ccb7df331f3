"""Any A with its x on a grid, in the terms that a convolution has of itself."""

import torch
from torch import Tensor

from unrolled.core.layout import Shape
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.operators.lanczos import lanczos, roughly_solved


class OnGrid:
    """y need not lie on that grid, so the adjoint shows it there. The methods are those of `Convolved`."""

    channels, upsample = (1, 1), 1

    def __init__(self, matrix: TorchOperator, grid: Shape) -> None:
        self.matrix, self.grid = matrix, grid
        self.column_norm = matrix.column_energies.mean().sqrt().clamp(min=torch.finfo(matrix.like.dtype).tiny)

    @property
    def widths(self) -> list[int]:
        """Along each axis, half the number of atoms that one overlaps more than faintly."""
        overlaps = self._overlaps()
        return [len(each.unique()) // 2 + 1 for each in (overlaps > 0.05 * overlaps.max()).nonzero().T]

    @property
    def is_local(self) -> bool:
        """Whether an atom overlaps only those within a quarter of the grid, as in a blur."""
        overlaps = self._overlaps()
        near = overlaps[tuple(slice(size // 4, size - size // 4) for size in self.grid)]
        return bool(near.sum() > 0.95 * overlaps.sum())

    @torch.no_grad()
    def _overlaps(self) -> Tensor:
        """Those of the atom in the middle with all."""
        x = self.matrix.like.new_zeros(self.grid)
        x[tuple(size // 2 for size in self.grid)] = 1
        return self.matrix.adjoint(self.matrix(x.flatten()[None])).reshape(self.grid).abs()

    def rows(self, planes: Tensor) -> Tensor:
        return planes.flatten(1)

    def measured_planes(self, y: Tensor) -> Tensor:
        return y.reshape(-1, 1 + self.matrix.layout.is_complex, *self.matrix.layout.y_shape)

    def measure(self, x: Tensor) -> Tensor:
        return self.measured_planes(self.matrix(self._flat(x)).to(x))

    def shown(self, values: Tensor) -> Tensor:
        return self._planes(self.matrix.adjoint(self._flat(values)), values) / self.column_norm

    def directions(self, residual: Tensor, eps: Tensor) -> tuple[Tensor, Tensor]:
        matrix, rows = self.matrix, self._flat(residual)
        if matrix.is_dense:
            found = [matrix.newton(rows, eps[i]) for i in range(eps.shape[0])]
        else:
            own = lanczos(self._gram, rows)
            found = [matrix.adjoint(roughly_solved(self._gram, rows, own, each)) for each in eps.detach()]
        steps = torch.cat([self._planes(each, residual) for each in found], dim=1)
        return steps[:, :1], steps

    def _gram(self, rows: Tensor) -> Tensor:
        return self.matrix(self.matrix.adjoint(rows))

    def _flat(self, planes: Tensor) -> Tensor:
        return planes.flatten(1).to(self.matrix.like)

    def _planes(self, x: Tensor, like: Tensor) -> Tensor:
        return x.reshape(-1, 1, *self.grid).to(like)
