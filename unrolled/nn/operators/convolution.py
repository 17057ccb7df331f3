"""A convolution by FFT, for signals of any size.

A finer grid is held as channels on the grid of y, one for each position in a block, and the real and
imaginary parts of y are channels too. Such tensors are called *planes*: (batch, channels, *grid).
"""

import math
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unrolled.core.arrays import Matrix
from unrolled.core.layout import Layout, Shape, flattened, signal_shape
from unrolled.core.spectrum import Spectrum
from unrolled.nn.operators.base import Implicit
from unrolled.nn.operators.conjugate_gradients import damped_inverse
from unrolled.operators import Convolution, patterns_of


class Convolved(Implicit):
    """Until `sized_for` has seen a y, it takes signals that are a few kernels long."""

    def __init__(self, instrument: Convolution, grid: Shape | None = None) -> None:
        s, kernel = instrument.upsample, instrument.kernel
        self.is_sized = grid is not None
        self.grid = grid or tuple(4 * -(-length // s) for length in kernel.shape)
        is_single = kernel.dtype in (np.float32, np.complex64)
        super().__init__(
            Layout(tuple(s * size for size in self.grid), self.grid, kernel.dtype.kind == "c", is_single)
        )
        self.instrument, self.upsample, self._axes = instrument, s, tuple(range(-kernel.ndim, 0))
        self.patterns, self._before = patterns_of(instrument)
        self.channels, box = self.patterns.shape[:2], self.patterns.shape[2:]  # those of y and of x
        self._sizes = [
            next_fast_len(size + length - 1, real=True) for size, length in zip(self.grid, box, strict=True)
        ]

    def sized_for(self, y: Any) -> Self:
        shape = np.shape(y)
        is_flat = self.is_sized and len(shape) == 2 and shape[1] == self.shape[0]
        return self if is_flat else self.on_grid(signal_shape(self.instrument, y))

    def on_grid(self, grid: Any) -> Any:
        """The last size is kept, with its spectra, for a network that is called again and again."""
        if self.is_sized and grid == self.grid:
            return self
        instrument = self.instrument
        sized = self.derived(
            "sized", lambda: lru_cache(1)(lambda own, *kind: Convolved(instrument, own).to(*kind))
        )
        return sized(tuple(grid), self.like.device, self.like.dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self.measure(self.planes(x)).reshape(*x.shape[:-1], -1)

    def adjoint(self, residual: Tensor) -> Tensor:
        spectra = self._transform(self.measured_planes(residual))
        return self.rows(self._back(spectra, self._transfer(residual))).reshape(*residual.shape[:-1], -1)

    def newton(self, residual: Tensor, eps: Tensor | float) -> Tensor:
        """The FFT would give it at once but for the edges, and so makes conjugate gradients short."""
        power = self._power(residual)

        def precondition(rows: Tensor) -> Tensor:
            spectra = self._transform(self.measured_planes(rows)) / (power + self._by_signal(eps))
            return self._inverse(spectra).flatten(1)

        return self.adjoint(damped_inverse(lambda z: self(self.adjoint(z)), residual, eps, precondition))

    def planes(self, x: Tensor) -> Tensor:
        d = len(self.grid)
        blocks = x.reshape(-1, *(each for size in self.grid for each in (size, self.upsample)))
        order = (0, *range(2, 2 * d + 1, 2), *range(1, 2 * d, 2))
        return blocks.permute(order).reshape(-1, self.upsample**d, *self.grid)

    def rows(self, planes: Tensor) -> Tensor:
        d = len(self.grid)
        blocks = planes.unflatten(1, (self.upsample,) * d)
        return blocks.permute(0, *(each for axis in range(1, d + 1) for each in (d + axis, axis))).flatten(1)

    def measured_planes(self, y: Tensor) -> Tensor:
        return y.reshape(-1, len(self.patterns), *self.grid)

    def measure(self, x: Tensor) -> Tensor:
        """A x, from planes to planes."""
        return self._inverse((self._transform(x)[:, None] * self._transfer(x)).sum(dim=2))

    def directions(self, residual: Tensor, eps: Tensor) -> tuple[Tensor, Tensor]:
        """The Newton direction, but for the edges: for the first eps, and its mean over a block for each."""
        transfer, spectra = self._transfer(residual), self._transform(residual)
        damping = 1 / (self._power(residual) + eps.reshape(-1, *[1] * len(self.grid)))
        pooled = self._inverse((spectra * transfer.mean(dim=1).conj()).sum(dim=1, keepdim=True) * damping)
        return pooled[:, :1] if self.upsample == 1 else self._back(spectra * damping[0], transfer), pooled

    def shown(self, values: Tensor) -> Tensor:
        """Measurements as planes on the grid, where they lie already."""
        return values

    @property
    def column_norm(self) -> float:
        """That of an atom away from the edges, as a root mean square over a block."""
        return math.sqrt(self.spectrum.column_energy)

    @property
    def widths(self) -> list[int]:
        """Along each axis, on how many measurements an atom is more than faint."""
        sizes = np.abs(self.patterns).max(axis=(0, 1))
        return [len(set(each)) for each in np.nonzero(sizes > 0.05 * sizes.max())]

    @property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        """That of the same kernel on a ring, which a long signal all but shares."""

        def compute() -> Spectrum:
            spectra = np.fft.fftn(self.patterns, self._sizes, self._axes)
            squares = (np.abs(spectra) ** 2).sum(axis=(0, 1)).ravel()
            return Spectrum(
                (self.shape[0], self.shape[1]),
                squares,
                np.full(len(squares), math.prod(self.grid) / len(squares)),
            )

        return self.derived("spectrum", compute)

    def as_matrix(self) -> Matrix:
        return flattened(self.instrument, self.grid)[0]

    def described(self) -> dict[str, Any]:
        own = self.instrument
        return {
            "form": "convolution",
            "kernel": torch.tensor(own.kernel),
            "centre": list(own.centre),
            "upsample": own.upsample,
            "grid": list(self.grid) if self.is_sized else None,
        }

    def _transfer(self, like: Tensor) -> Tensor:
        """The spectrum of each pattern: (parts of y, positions in a block, *frequencies)."""

        @torch.inference_mode(False)
        def compute() -> Tensor:
            padding = [(0, 0)] * 2 + [
                (0, size - length) for size, length in zip(self._sizes, self.patterns.shape[2:], strict=True)
            ]
            centred = np.roll(np.pad(self.patterns, padding), np.negative(self._before), self._axes)
            return torch.fft.rfftn(torch.from_numpy(centred).to(like), dim=self._axes)

        return self.derived(("transfer", like.dtype, like.device), compute)

    def _power(self, like: Tensor) -> Tensor:
        @torch.inference_mode(False)
        def compute() -> Tensor:
            return self._transfer(like).abs().square().sum(dim=(0, 1))

        return self.derived(("power", like.dtype, like.device), compute)

    def _by_signal(self, eps: Tensor | float) -> Tensor | float:
        return eps.reshape(-1, 1, *[1] * len(self.grid)) if isinstance(eps, Tensor) else eps

    def _back(self, spectra: Tensor, transfer: Tensor) -> Tensor:
        return self._inverse((spectra[:, :, None] * transfer.conj()).sum(dim=1))

    def _transform(self, planes: Tensor) -> Tensor:
        return torch.fft.rfftn(planes, self._sizes, self._axes)

    def _inverse(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfftn(spectra, self._sizes, self._axes)[(..., *map(slice, self.grid))]
