"""A threshold that looks at an entry's neighbours on a line, an image or a volume."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.core.checks import as_count, as_flag
from unrolled.core.errors import InputError, option
from unrolled.nn.thresholds.atoms import AtomThreshold, Belief
from unrolled.nn.thresholds.contract import register_threshold
from unrolled.nn.thresholds.stack import Filters, build_stack, run_stack

# By the number of axes. A line is laid out as an image of one row, which convolves faster.
_KERNELS = {1: (1, 7), 2: (3, 3), 3: (3, 3, 3)}
_DILATIONS = (1, 2, 1, 1)
_ODDS_SCALE = 4.0
_LARGEST_JUMP = 3.0  # in units of sigma. Any larger difference between neighbours is simply an edge.


def as_shape(shape: Any, n: int | None = None) -> tuple[int, ...]:
    """The lengths of one to three axes, whose product is n if that is given."""
    lengths = shape if hasattr(shape, "__len__") and not isinstance(shape, str) else [shape]
    lengths = tuple(as_count(length, "shape", minimum=1) for length in lengths)
    if len(lengths) not in _KERNELS:
        raise InputError(f"{option('shape')} has {len(lengths)} axes, but must have 1, 2 or 3.")
    if n is not None and math.prod(lengths) != n:
        raise InputError(
            f"{option('shape')} is {lengths}, which holds {math.prod(lengths)} entries, but A has {n} "
            f"columns. Give lengths whose product is {n}."
        )
    return lengths


@register_threshold
class NeighbourThreshold(AtomThreshold):
    """An `AtomThreshold` that also looks at each entry's neighbours, to learn runs, strokes and blobs.

    Four convolutions correct its belief about each entry. Untrained, the correction is zero.

    Parameters
    ----------
    shape : int, or one to three of them
        How x is laid out as a line, an image or a volume, with the last axis running fastest.
    channels : int
        The number of channels between the convolutions.
    by_position : bool
        Whether each entry also learns odds and sizes of its own. If not, the threshold serves any size.

    Examples
    --------
    >>> threshold = unrolled.nn.NeighbourThreshold((28, 28))
    >>> x, slope = threshold(torch.rand(5, 784), torch.full((5, 784), 0.1))
    >>> x.shape
    torch.Size([5, 784])
    """

    _OWN_RATES = (0.6, 0.2, 0.2)  # slower, since the neighbours explain most and overfit least
    by_position = True  # for a pickle from before it was an argument

    def __init__(self, shape: Any, channels: int = 16, by_position: bool = True) -> None:
        shape, self.by_position = as_shape(shape), as_flag(by_position, "by_position")
        super().__init__(math.prod(shape) if self.by_position else 1)
        self.shape, self.channels = shape, as_count(channels, "channels", minimum=1)
        widths = [3 + len(self.axes), *[self.channels] * (len(_DILATIONS) - 1), 3]
        self.convolutions = build_stack(widths, [_KERNELS[len(self.axes)]] * len(_DILATIONS), _DILATIONS)

    @property
    def axes(self) -> tuple[int, ...]:
        """The lengths of those that it looks along."""
        return tuple(length for length in self.shape if length > 1) or (1,)

    def on_shape(self, shape: tuple[int, ...]) -> "NeighbourThreshold":
        """The threshold for another size. It shares all weights but those that are tied to positions."""
        other = copy.copy(self)
        other.shape = shape
        if len(other.axes) != len(self.axes):
            raise InputError(
                f"This network learned from x of shape {self.shape}, so it cannot serve {shape}."
            )
        if self.by_position:
            other.by_position, other.n = False, 1
            other._parameters = self._parameters | {
                "own": nn.Parameter(self.own.detach().mean(dim=1, keepdim=True))
            }
        return other

    def _belief(self, u: Tensor, sigma: Tensor) -> Belief:
        belief = super()._belief(u, sigma)
        outputs = run_stack(self.convolutions, self._features(u, sigma, belief.trust))
        outputs = outputs.flatten(2).transpose(0, 1).contiguous()
        odds, shift, trust = outputs[0], outputs[1], outputs[2]
        return Belief(
            belief.log_odds + _ODDS_SCALE * odds,
            belief.centre + shift,
            belief.spread,
            belief.trust * 2 * torch.sigmoid(trust),
        )

    def _features(self, u: Tensor, sigma: Tensor, trust: Tensor) -> Tensor:
        """Each entry beside the noise, its value, the noise, and its jump along each axis."""
        u, sigma, trust = (each.reshape(u.shape[0], *self.axes) for each in (u, sigma.expand_as(u), trust))
        features = [(u / sigma).abs().log1p() * u.sign(), u * trust / 2, sigma.log() / 2]
        for axis in range(1, u.ndim):
            jump = u.diff(dim=axis, prepend=u.narrow(axis, 0, 1)) / sigma
            features.append(jump * (1 + (jump / _LARGEST_JUMP).square()).rsqrt() / 2)
        return torch.stack(features, dim=1)


_Convolution = Filters  # its name in older pickles
