"""Fourier samples, whose Newton step is exact by FFT."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.core.arrays import Matrix
from unrolled.core.layout import flattened
from unrolled.core.spectrum import Spectrum
from unrolled.nn.operators.base import Implicit
from unrolled.operators import Fourier


class FourierSamples(Implicit):
    places: Tensor
    squares: Tensor

    def __init__(self, instrument: Fourier) -> None:
        super().__init__(flattened(instrument, None)[1])
        self.instrument, mask = instrument, torch.tensor(instrument.mask)
        self._axes = tuple(range(1, mask.ndim + 1))
        # x is real, so a coefficient says as much as its mirror image. Each of the two gets half of it.
        every = tuple(range(mask.ndim))
        squares = (mask.to(self.like) + mask.flip(every).roll([1] * mask.ndim, every)) / 2
        self.register_buffer("places", mask.flatten().nonzero()[:, 0], persistent=False)
        self.register_buffer("squares", squares[mask], persistent=False)
        largest = np.sort(squares.numpy(), axis=None)[-min(self.shape) :]
        self.spectrum = Spectrum((self.shape[0], self.shape[1]), *np.unique(largest, return_counts=True))

    def forward(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(x.reshape(-1, *self.layout.x_shape), dim=self._axes, norm="ortho")
        y = spectrum.flatten(1)[:, self.places]
        return torch.cat([y.real, y.imag], dim=1).reshape(*x.shape[:-1], -1)

    def adjoint(self, residual: Tensor) -> Tensor:
        values = torch.complex(*residual.reshape(-1, self.shape[0]).chunk(2, dim=1))
        spectrum = values.new_zeros(len(values), self.shape[1]).index_copy(1, self.places, values)
        x = torch.fft.ifftn(spectrum.unflatten(1, self.layout.x_shape), dim=self._axes, norm="ortho")
        return x.real.reshape(*residual.shape[:-1], -1)

    def newton(self, residual: Tensor, eps: Tensor | float) -> Tensor:
        return self.adjoint(residual / (self.squares.repeat(2) + eps))

    def as_matrix(self) -> Matrix:
        return flattened(self.instrument, None)[0]

    def described(self) -> dict[str, Any]:
        return {"form": "fourier", "mask": torch.tensor(self.instrument.mask)}
