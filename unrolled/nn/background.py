"""A background that a network fits: by least squares on smooth atoms, or as the floor under the peaks."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.nn.operators.base import TorchOperator
from unrolled.operators import background_atoms

# The floor is found on blocks, so many to an atom's width. Peaks that are narrower than `_REACH` widths to
# either side on a line, or half as many on an image, do not raise it. A correction is spread over two widths.
_BLOCKS_A_WIDTH, _REACH = 4, 4


def smooth_atoms(matrix: TorchOperator, kind: str) -> Tensor:
    """An orthonormal basis of those that `solve` gives this kind of background, as columns."""
    atoms = background_atoms(kind, matrix.in_numpy(), matrix.layout).toarray()
    return torch.linalg.qr(torch.from_numpy(atoms))[0].to(matrix.like)


def fitted_background(atoms: Tensor, residual: Tensor, weights: Tensor | None = None) -> Tensor:
    """The part of each row that the atoms explain."""
    if weights is None:
        return residual @ atoms @ atoms.T
    gram = atoms.T @ (weights[:, :, None] * atoms)
    return (torch.linalg.pinv(gram, hermitian=True) @ (weights * residual @ atoms)[:, :, None])[
        :, :, 0
    ] @ atoms.T


def low_share(values: Tensor, parts: int) -> Tensor:
    """The value that one in so many lies below, along the last axis. ONNX has no `kthvalue`."""
    return values.topk(values.shape[-1] // parts + 1, largest=False, sorted=False).values.amax(
        -1, keepdim=True
    )


class Floor:
    """A "constant" or "smooth" level under planes of (batch, channels, *grid), for atoms so wide."""

    def __init__(self, kind: str, widths: list[int]) -> None:
        self.is_constant, self.widths = kind == "constant", widths
        self.blocks = [max(width // _BLOCKS_A_WIDTH, 1) for width in widths]

    def under(self, y: Tensor) -> Tensor:
        """A first guess, which lies a little low: a running minimum of the means of blocks."""
        coarse = self._coarse(y)
        if self.is_constant:
            low = low_share(coarse.flatten(2), 10)[..., 0]
            return low.reshape(*low.shape, *[1] * len(self.widths)).expand_as(y)
        radii = [
            max(_REACH * width // (block * len(self.widths)), 1)
            for width, block in zip(self.widths, self.blocks, strict=True)
        ]
        opened = _running(functional.max_pool1d, -_running(functional.max_pool1d, -coarse, radii), radii)
        return self._fine(_running(_MEAN, opened, [(radius + 1) // 2 for radius in radii]), y)

    def smoothed(self, lift: Tensor) -> Tensor:
        if self.is_constant:
            return lift.mean(dim=tuple(range(2, lift.ndim)), keepdim=True)
        return self._fine(_running(_MEAN, self._coarse(lift), [_BLOCKS_A_WIDTH] * len(self.widths)), lift)

    def _coarse(self, planes: Tensor) -> Tensor:
        return _along(
            planes,
            [
                partial(functional.adaptive_avg_pool1d, output_size=max(size // block, 1))
                for size, block in zip(planes.shape[2:], self.blocks, strict=True)
            ],
        )

    def _fine(self, coarse: Tensor, like: Tensor) -> Tensor:
        return _along(
            coarse, [partial(functional.interpolate, size=size, mode="linear") for size in like.shape[2:]]
        )


_MEAN = partial(functional.avg_pool1d, count_include_pad=False)


def _running(pool: Callable[..., Tensor], planes: Tensor, radii: list[int]) -> Tensor:
    return _along(
        planes, [partial(pool, kernel_size=2 * radius + 1, stride=1, padding=radius) for radius in radii]
    )


def _along(planes: Tensor, operations: list[partial[Tensor]]) -> Tensor:
    """Each axis of the grid in turn, as lines of (batch, 1, length)."""
    for operation in operations:
        lines = planes.movedim(2, -1)
        planes = operation(lines.reshape(-1, 1, lines.shape[-1])).reshape(*lines.shape[:-1], -1)
    return planes
