"""The few convolutions by which a threshold looks at an entry's neighbours. They serve any size."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from unrolled.nn.capture import is_capturing

# Adam moves every weight by about its rate. Scaled down, the weights suit the rate of the other constants.
_WEIGHT_SCALE = 0.2
_TILE = 2**15  # entries, whose channels then stay in the cache


class Filters(nn.Module):
    """One convolution. A line is laid out as an image of one row, which convolves faster."""

    def __init__(
        self, inputs: int, outputs: int, kernel: tuple[int, ...], dilation: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        bound = 1 / math.sqrt(inputs * math.prod(kernel)) / _WEIGHT_SCALE
        weight = torch.empty(outputs, inputs, *kernel).uniform_(-bound, bound, generator=generator)
        self.weight, self.bias = nn.Parameter(weight), nn.Parameter(torch.zeros(outputs))
        self.dilation, self.padding = dilation, [length // 2 * dilation for length in kernel]

    def forward(self, features: Tensor) -> Tensor:
        convolve = functional.conv2d if len(self.padding) == 2 else functional.conv3d
        weight, bias = _WEIGHT_SCALE * self.weight, _WEIGHT_SCALE * self.bias
        return convolve(features, weight, bias, padding=self.padding, dilation=self.dilation)


def build_stack(
    widths: Sequence[int], kernels: Sequence[tuple[int, ...]], dilations: Sequence[int]
) -> nn.ModuleList:
    """Convolutions between so many channels. Untrained, the last one gives zero."""
    generator = torch.Generator().manual_seed(0)  # the same start each time, and no global state
    stack = nn.ModuleList(
        Filters(*layer, generator) for layer in zip(widths[:-1], widths[1:], kernels, dilations, strict=True)
    )
    for parameter in stack[-1].parameters():
        nn.init.zeros_(parameter)
    return stack


def run_stack(stack: Any, features: Tensor) -> Tensor:
    """From (batch, channels, *axes) to the same. Without a gradient it goes by tiles, to the same result."""
    if features.ndim == 3:
        return run_stack(stack, features[:, :, None])[:, :, 0]
    # With the channels last in memory, convolutions are fastest.
    features = features.movedim(1, -1).contiguous().movedim(-1, 1)
    if is_capturing() or torch.is_grad_enabled() or features[:, 0].numel() <= _TILE:
        return _run(stack, features)
    batch, _, *sizes = features.shape
    halos = [0, *map(sum, zip(*(each.padding for each in stack), strict=True))]
    side = _TILE ** (1 / sum(size > 1 for size in sizes))
    lengths = [math.ceil(size / math.ceil(size / side)) for size in sizes]
    lengths = [max(_TILE // math.prod(lengths), 1), *lengths]
    out = features.new_empty(batch, *sizes, len(stack[-1].bias))
    for corner in product(*map(range, [0] * len(lengths), [batch, *sizes], lengths)):
        inner, outer, kept = [], [], []
        for start, length, halo in zip(corner, lengths, halos, strict=True):
            before = min(halo, start)
            inner.append(slice(start, start + length))
            outer.append(slice(start - before, start + length + halo))
            kept.append(slice(before, before + length))
        tile = features.movedim(1, -1)[tuple(outer)].contiguous().movedim(-1, 1)
        out[tuple(inner)] = _run(stack, tile).movedim(1, -1)[tuple(kept)]
    return out.movedim(-1, 1)


def _run(stack: Any, hidden: Tensor) -> Tensor:
    for filters in stack[:-1]:
        hidden = filters(hidden).relu_()
    return stack[-1](hidden)
