"""A few steps of Lanczos on a batch, which are those of conjugate gradients for every eps at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.nn.operators.conjugate_gradients import Map, with_derivative
from unrolled.nn.portable import row_scales

_STEPS = 12


class Ritz(NamedTuple):
    """A batch of vectors along their own approximate eigenvectors: vector = amounts @ basis."""

    values: Tensor
    amounts: Tensor
    rotation: Tensor
    basis: Tensor

    def solved(self, eps: Tensor) -> Tensor:
        """(G + eps I)^-1 of each vector."""
        return ((self.amounts / (self.values + eps))[:, None] @ self.rotation.mT @ self.basis)[:, 0]


@torch.no_grad()
def lanczos(gram: Map, start: Tensor) -> Ritz:
    """It ends early once the vectors' span holds nothing new, as after two steps for Fourier samples."""
    size = row_scales(start)
    basis, matrix = (
        start.new_zeros(len(start), _STEPS, start.shape[1]),
        start.new_zeros(len(start), _STEPS, _STEPS),
    )
    vector = start / size
    for count in range(1, _STEPS + 1):
        basis[:, count - 1], image = vector, gram(vector)
        overlaps = basis[:, :count] @ image[:, :, None]
        matrix[:, :count, count - 1], rest = overlaps[:, :, 0], image - (overlaps.mT @ basis[:, :count])[:, 0]
        rest = rest - (rest[:, None] @ basis[:, :count].mT @ basis[:, :count])[:, 0]
        length = rest.norm(dim=1, keepdim=True)
        is_new = length > 1e-4 * matrix.flatten(1).amax(dim=1, keepdim=True)
        if not is_new.any():
            break
        vector = torch.where(is_new, rest / length, 0)
    values, rotation = torch.linalg.eigh(matrix[:, :count, :count].nan_to_num(), UPLO="U")
    return Ritz(values.relu(), size * rotation[:, 0], rotation, basis[:, :count])


def roughly_solved(gram: Map, right: Tensor, own: Ritz, eps: Tensor) -> Tensor:
    """(G + eps I)^-1 of each row, given its `lanczos`, with a derivative in the rows."""
    return with_derivative(own.solved(eps), right, lambda rows: lanczos(gram, rows).solved(eps))
