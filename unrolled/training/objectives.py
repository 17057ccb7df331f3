"""What `fit` lowers by default for the networks that it builds."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.core.layout import Shape
from unrolled.nn.functional import row_norms, row_scales
from unrolled.nn.networks.learned_threshold import hidden_readings
from unrolled.nn.objectives import HIDDEN_SHARE, Objective

# From -50 dB the pursuit finishes the job, so the effort goes to the signals that are not there yet.
_FLOOR = 1e-5
_FAINT = 0.1  # an x with less than this share of the usual energy, beside its y, counts as if it had as much
_SIGMAS = (0.01, 3.0)  # of the noise that a threshold meets in the layers, where x has a mean square of one
_BARE_SHARE = 0.05


def relative_squares(estimate: Tensor, truth: Tensor, y: Tensor) -> Tensor:
    """Each signal's squared relative error, which is one for an estimate of zero.

    In dB, answering zero for an x that is all but zero would outweigh anything that could be won elsewhere.
    """
    sizes = row_norms(truth) / row_scales(y)
    unit = row_scales(y) * row_scales(sizes.T)
    errors, energies = (((each / unit).square().sum(dim=-1)) for each in (estimate - truth, truth))
    padding = (_FAINT * energies.mean() - energies).relu() + torch.finfo(energies.dtype).tiny
    return (errors + padding) / (energies + padding)


def blurred(x: Tensor, shape: Shape, deviation: float) -> Tensor:
    """Rows of this shape under a Gaussian of so many entries."""
    radius = math.ceil(2.5 * deviation)
    taps = (-((torch.arange(-radius, radius + 1).to(x) / deviation) ** 2) / 2).softmax(dim=0).tolist()
    planes = x.reshape(-1, *shape)
    for size in shape:
        padded = functional.pad(planes.movedim(1, -1), (radius, radius))
        planes = sum(tap * padded[..., start : start + size] for start, tap in enumerate(taps))  # type: ignore[assignment]
    return planes.reshape(x.shape)


class _BySignal(Objective):
    def loss(
        self, network: Any, x: Tensor, y: Tensor, k: Any, generator: torch.Generator, depth: int | None = None
    ) -> Tensor:
        return self.errors(network, x, y, k, generator, depth).mean()


class ThresholdObjective(_BySignal):
    """The error in dB before the pursuit, whose exact fits would hide all progress once they come.

    Without x it hides readings and not rows. Those can differ for every signal, and need no new factors.
    """

    def errors(
        self, network: Any, x: Tensor, y: Tensor, k: Any, generator: torch.Generator, depth: int | None = None
    ) -> Tensor:
        if self.supervised:
            units = threshold_units(network)
            estimates = network.training_estimates(y, None, depth, generator)
            squares = relative_squares(estimates * units, x * units, y)
        else:
            predicted, readings = hidden_readings(network, y, HIDDEN_SHARE, generator, depth)
            squares = (predicted - readings).square().mean(dim=-1)
        return 10 * torch.log10(squares + _FLOOR)


def threshold_units(network: Any) -> Any:
    """The threshold's own, or the few weakest columns would make up the whole error."""
    return network._frame().column_norms if network.unit_columns else 1


@dataclass(frozen=True)
class DenoisingObjective(_BySignal):
    """The threshold alone, on patches of x in white noise. That costs far less than the layers."""

    shape: Shape = ()

    def errors(
        self, network: Any, x: Tensor, y: Tensor, k: Any, generator: torch.Generator, depth: int | None = None
    ) -> Tensor:
        threshold = network.threshold
        threshold = threshold if threshold.shape == self.shape else threshold.on_shape(self.shape)
        x, (least, largest) = x.to(threshold.shared), _SIGMAS
        sigma = least * (largest / least) ** torch.rand(len(x), 1, generator=generator).to(x)
        estimate = threshold(x + sigma * torch.randn(x.shape, generator=generator).to(x), sigma.expand_as(x))[
            0
        ]
        squares = (estimate - x).square().mean(dim=1) * (1 + 1 / sigma[:, 0] ** 2)
        return 10 * squares.mean().log10().expand(len(x))


@dataclass(frozen=True)
class BlurredObjective(_BySignal):
    """The error after a slight blur. On the bare error, a spike that is one step off costs more than none.

    The batch is nearly pooled, since a patch may hold no spike at all.
    """

    shape: Shape = ()
    deviation: float = 1.0

    def errors(
        self, network: Any, x: Tensor, y: Tensor, k: Any, generator: torch.Generator, depth: int | None = None
    ) -> Tensor:
        def energies(rows: Tensor) -> Tensor:
            smooth = blurred(rows, self.shape, self.deviation).square().sum(dim=1)
            return smooth + _BARE_SHARE / self.deviation ** len(self.shape) * rows.square().sum(dim=1)

        x, unit = x.to(network.matrix.like), row_scales(x.flatten()[None])[0]
        errors = energies((network.training_estimates(y, None, depth, generator) - x) / unit)
        return (
            10 * ((errors + errors.mean()) / 2 / energies(x / unit).mean().clamp(min=_FLOOR) + _FLOOR).log10()
        )
