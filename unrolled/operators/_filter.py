"""A convolution on grids of known shapes: its products, by FFT, and its footprints."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import fft, sparse

from unrolled.core.arrays import Array, BatchedOperator
from unrolled.core.caching import Caching, once
from unrolled.operators._footprints import Footprints

# The entries of one transform. They stay in the cache, so the time follows the size of y.
_ENTRIES_A_TRANSFORM = 2**17


class Filter(Caching, BatchedOperator):
    """y is every s-th entry of the full convolution of x with `kernel`, from `first` on along each axis.

    The sum over a block of the finer grid is folded into that kernel.
    """

    def __init__(
        self, kernel: Array, centre: tuple[int, ...], upsample: int, y_shape: tuple[int, ...]
    ) -> None:
        self.upsample, self.y_shape, self.x_shape = (
            upsample,
            y_shape,
            tuple(upsample * size for size in y_shape),
        )
        self.first, self.kernel = [each + upsample - 1 for each in centre], kernel
        for axis in range(kernel.ndim if upsample > 1 else 0):
            self.kernel = np.apply_along_axis(np.convolve, axis, self.kernel, np.ones(upsample))
        self.peak = float(np.abs(self.kernel).max()) or 1.0
        super().__init__((math.prod(y_shape), math.prod(self.x_shape)))

    def forward(self, X: Array) -> Array:
        fine = self._convolved(X.reshape(-1, *self.x_shape), "forward", self.kernel, self.first)
        Y = fine[self._coarse].reshape(len(X), self.shape[0])
        if self.kernel.min() >= 0 and X.min(initial=0) >= 0:  # rounding must not make a count negative
            Y *= np.finfo(float).eps * Y.max(axis=1, keepdims=True) < Y
        return Y

    def adjoint_of(self, R: Array) -> Array:
        return self._correlated(R, "adjoint", self.kernel)

    def weighted_norms(self, W: Array) -> Array:
        """A norm that is lost in the FFT's rounding is given as that rounding."""
        kernel = (self.kernel / self.peak) ** 2
        squares = self._correlated(W, "squares", kernel)
        np.maximum(squares, 1e-15 * squares.max(axis=1, keepdims=True, initial=0), out=squares)
        return np.multiply(np.sqrt(squares, out=squares), self.peak, out=squares)

    def column_norms(self) -> Array:
        """Exact, from the part of its pattern that each atom has on the measurements."""
        squares, before = (self.patterns[0] / self.peak) ** 2, self.patterns[1]
        dimensions, kinds = len(self.y_shape), []
        for axis, size in enumerate(self.y_shape):
            length = squares.shape[dimensions + axis]
            # Between the edges all atoms are alike.
            cells = np.unique(np.clip(np.r_[:length, size - length : size], 0, size - 1))
            kinds.append(np.repeat(np.arange(len(cells)), np.diff(cells, append=size)))
            start, stop = np.clip([before[axis] - cells, size + before[axis] - cells], 0, length)
            along = np.moveaxis(squares, dimensions + axis, 0)
            zero = np.zeros_like(along[:1])
            heads, tails = (np.concatenate([zero, each.cumsum(axis=0)]) for each in (along, along[::-1]))
            # Of the two ways to a sum, the one that subtracts less keeps a faint tail's digits.
            by_heads, by_tails = heads[stop] - heads[start], tails[length - start] - tails[length - stop]
            parts = np.where(heads[start] <= tails[length - stop], by_heads, by_tails)
            squares = np.moveaxis(parts, 0, dimensions + axis)
        norms = self.peak * np.sqrt(np.maximum(squares, 0))
        return self._by_atom(norms[(..., *np.ix_(*kinds))])

    @property
    def middle(self) -> int:
        """The number of an atom whose kernel lies wholly on the measurements, if any does."""
        lengths = self.kernel.shape
        index = np.add(np.subtract(self.x_shape, lengths) // 2, self.first)
        return int(np.ravel_multi_index(tuple(index), self.x_shape, mode="clip"))

    def likeness(self, least: float) -> tuple[Array, Array]:
        """The steps in column number to the atoms with a cosine above `least`, and those, largest first."""
        sizes = [2 * length - 1 for length in self.kernel.shape]
        spectrum = np.abs(fft.rfftn(self.kernel / self.peak, sizes)) ** 2
        cosines = np.abs(fft.fftshift(fft.irfftn(spectrum, sizes)))
        places = np.nonzero(cosines > least * cosines.max())
        strides = np.cumprod([1, *self.x_shape[:0:-1]])[::-1]
        steps = (np.transpose(places) - self.kernel.shape + 1) @ strides
        alike = np.where(steps == 0, 2, cosines[places] / cosines.max())
        order = np.argsort(-alike.round(9), kind="stable")
        order = order[
            np.sort(np.unique(steps[order], return_index=True)[1])
        ]  # in a narrow image, steps recur
        return steps[order], alike[order]

    @once
    def footprints(self) -> Footprints:
        patterns, before = self.patterns
        dimensions = len(self.y_shape)
        phases, box = patterns.shape[:dimensions], patterns.shape[dimensions:]
        canvas = tuple(size + length - 1 for size, length in zip(self.y_shape, box, strict=True))

        def places(shape: tuple[int, ...]) -> Array:
            return np.ravel_multi_index(np.ix_(*map(np.arange, shape)), canvas).astype(np.int32)

        count, rows, origins = math.prod(phases), places(box).ravel(), places(self.y_shape)
        entries = (patterns.ravel(), np.tile(rows, count), len(rows) * np.arange(count + 1))
        shared = Footprints.of(sparse.csc_array(entries, (math.prod(canvas), count)))
        is_inside = np.zeros(self.y_shape, bool)
        is_inside[tuple(map(slice, before, np.add(before, self.y_shape) - box + 1))] = True
        corner = int(np.ravel_multi_index(before, canvas))
        return replace(
            shared,
            pattern=self._by_atom(np.arange(count, dtype=np.int32).reshape(phases + (1,) * dimensions)),
            origin=self._by_atom(origins),
            is_regular=self._by_atom(is_inside),
            canvas=(1, 1, *canvas)[-3:],
            places=slice(corner, corner + self.shape[0]) if dimensions == 1 else origins.ravel() + corner,
        )

    @once
    def patterns(self) -> tuple[Array, list[int]]:
        """What an atom adds to y, for each of its positions in a block, and how far before it that begins."""
        s, patterns, before = self.upsample, self.kernel, [first // self.upsample for first in self.first]
        for first, length, start in zip(self.first, self.kernel.shape, before, strict=True):
            index = s * np.arange(-start, (length + s - 2 - first) // s + 1) + first - np.arange(s)[:, None]
            patterns = np.moveaxis(patterns, 0, -1)[..., index.clip(0, length - 1)]
            patterns = patterns * ((index >= 0) & (index < length))
        return patterns.transpose(*range(0, patterns.ndim, 2), *range(1, patterns.ndim, 2)), before

    def _by_atom(self, values: Array) -> Array:
        """Values for each position in a block and each block, in the order of x."""
        dimensions = len(self.y_shape)
        values = np.broadcast_to(values, (self.upsample,) * dimensions + self.y_shape)
        return values.transpose([axis + d for axis in range(dimensions) for d in (dimensions, 0)]).flatten()

    @property
    def _coarse(self) -> tuple[slice, ...]:
        return (slice(None), *[slice(None, None, self.upsample)] * len(self.y_shape))

    def _correlated(self, R: Array, name: str, kernel: Array) -> Array:
        fine = R.reshape(-1, *self.y_shape)
        if self.upsample > 1:
            coarse, fine = fine, np.zeros((len(R), *self.x_shape))
            fine[self._coarse] = coarse
        first = [length - 1 - each for length, each in zip(kernel.shape, self.first, strict=True)]
        return self._convolved(fine, name, np.flip(kernel), first).reshape(len(R), self.shape[1])

    def _convolved(self, X: Array, name: str, kernel: Array, first: list[int]) -> Array:
        """The full convolution from `first` on, in the shape of x, by overlap-save on tiles."""
        sizes, tile, counts = self._tiling
        dimensions, out = kernel.ndim, np.empty(X.shape)
        spectrum, axes = self.derived(name, lambda: fft.rfftn(kernel, sizes)), range(-dimensions, 0)
        # Tiles along the last axis, and signals, are transformed together, which SciPy does faster.
        room = max(_ENTRIES_A_TRANSFORM // math.prod(sizes), 1)
        tiles = min(room, counts[-1])
        strides = [max(room // tiles, 1), *tile[:-1], tiles * tile[-1]]
        for corner in product(*map(range, [0] * X.ndim, X.shape, strides)):
            target = tuple(
                slice(start, start + stride) for start, stride in zip(corner, strides, strict=True)
            )
            source, padded, shape = [target[0]], [slice(None)], [len(X[target[0]])]
            for axis, start in enumerate(corner[1:]):
                begin, length = (
                    start + first[axis] - kernel.shape[axis] + 1,
                    strides[axis + 1] + kernel.shape[axis] - 1,
                )
                low = max(begin, 0)
                high = max(min(begin + length, self.x_shape[axis]), low)
                source.append(slice(low, high))
                padded.append(slice(low - begin, high - begin))
                shape.append(length)
            block = np.zeros(shape)
            block[tuple(padded)] = X[tuple(source)]
            steps = (block.strides[0], tile[-1] * block.itemsize, *block.strides[1:])
            transform = fft.rfftn(np.ndarray((len(block), tiles, *sizes), float, block, 0, steps), axes=axes)
            transform *= spectrum
            valid = fft.irfftn(transform, sizes, axes, overwrite_x=True)[
                (..., *(slice(-each, None) for each in tile))
            ]
            joined = np.moveaxis(valid, 1, -2).reshape(len(block), *strides[1:])
            out[target] = joined[tuple(map(slice, out[target].shape))]
        return out

    @once
    def _tiling(self) -> tuple[list[int], list[int], list[int]]:
        """Along each axis, the length of a transform, how much of it is a result, and how many it takes."""
        side, sizes, tile, counts = (
            min(round(_ENTRIES_A_TRANSFORM ** (1 / self.kernel.ndim)), 2**10),
            [],
            [],
            [],
        )
        for size, length in zip(self.x_shape, self.kernel.shape, strict=True):
            count = -(-size // max(side, 6 * length))
            sizes.append(fft.next_fast_len(-(-size // count) + length - 1, real=True))
            tile.append(sizes[-1] - length + 1)
            counts.append(-(-size // tile[-1]))
        return sizes, tile, counts
