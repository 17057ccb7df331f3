"""The operators that a user builds: a convolution, Fourier samples, and any pair of products."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from unrolled.core.arrays import Array, Matrix, batched_operator, times, without_rounded_zeros
from unrolled.core.checks import as_count, as_flag, as_numbers, is_single_precision, is_tensor
from unrolled.core.errors import InputError, option
from unrolled.core.layout import Instrument, Layout, Shape, on_arrays, paired
from unrolled.operators._filter import Filter


class _Applied(Instrument):
    def __matmul__(self, x: Any) -> Any:
        values = as_numbers(x, "x")
        if values.dtype.kind == "c":
            return self @ x.real + 1j * (self @ x.imag)
        matrix, layout = self._flattened(self._y_shape_of(values.shape))
        leading = layout.leading(values.shape, layout.x_shape, "x")
        Y = times(matrix, values.reshape(-1, matrix.shape[1]).astype(np.float64, copy=False))
        y = layout.as_measured(Y, leading)
        if not is_tensor(x):
            return y
        import torch

        return torch.as_tensor(y, device=x.device)

    def _y_shape_of(self, x_shape: Shape) -> Shape:
        raise NotImplementedError


class Convolution(_Applied):
    """A blur, an echo or a decay: every entry of x adds a copy of one kernel to y.

    It serves a y of any size, and x is zero beyond the edges. Axes of y before the kernel's are a batch.

    Parameters
    ----------
    kernel : array of 1 to 3 axes
        The response to a single entry of x, such as a point spread function.
    centre : int or one for each axis, optional
        The index of the kernel's entry that lies on the source, so 0 makes it causal. By default it is the
        middle one, and `A @ x` is `scipy.signal.convolve(x, kernel, "same")`.
    upsample : int
        x and the kernel are on a grid this many times finer than y. Each measurement sums a block of so many
        entries along each axis.

    Examples
    --------
    >>> A = unrolled.operators.Convolution([1, 0.5, 0.25], centre=0)
    >>> y = A @ [0, 4, 0, 0, 2, 0]
    >>> y.round(2) + 0
    array([0., 4., 2., 1., 2., 1.])
    >>> unrolled.solve(A, y).x
    array([0., 4., 0., 0., 2., 0.])
    """

    def __init__(self, kernel: Any, centre: Any = None, upsample: int = 1) -> None:
        values = as_numbers(kernel, "kernel")
        if not 1 <= values.ndim <= 3 or not values.size:
            raise InputError(
                f"kernel has shape {values.shape}, but must have 1 to 3 axes, none of them empty."
            )
        if not np.isfinite(values).all():
            place = np.argwhere(~np.isfinite(values))[0].tolist()
            raise InputError(f"kernel{place} is {values[tuple(place)]}. Every entry of it must be finite.")
        if not values.any():
            raise InputError(
                "kernel holds only zeros, so y says nothing of x. Pass the response to a source."
            )
        self.kernel, self.upsample = np.array(values), as_count(upsample, "upsample", minimum=1)
        self.centre = _as_centre(centre, values.shape)

    def __repr__(self) -> str:
        return f"Convolution({self.kernel.shape} kernel, centre={self.centre}, upsample={self.upsample})"

    def _y_shape_of(self, x_shape: Shape) -> Shape:
        sizes = self._own_axes(x_shape, "x")
        if any(size % self.upsample for size in sizes):
            raise InputError(
                f"x has shape {x_shape}, which {option('upsample', self.upsample)} does not divide. "
                f"Crop or pad x to a multiple of {self.upsample} along each of the kernel's axes."
            )
        return tuple(size // self.upsample for size in sizes)

    def _own_axes(self, shape: Shape, name: str) -> Shape:
        if len(shape) < self.kernel.ndim:
            raise InputError(
                f"{name} has shape {shape}, but needs {self.kernel.ndim} axes or more for a kernel of shape "
                f"{self.kernel.shape}. Drop the kernel's spare axes."
            )
        return shape[len(shape) - self.kernel.ndim :]

    def _signal_shape(self, shape: Shape) -> Shape:
        return self._own_axes(shape, "y")

    def _flattened(self, y_shape: Shape | None) -> tuple[Matrix, Layout]:
        assert y_shape is not None
        x_shape, is_single = tuple(self.upsample * size for size in y_shape), is_single_precision(self.kernel)
        if np.greater(self.kernel.shape, x_shape).any():
            finer = f", or {x_shape} on the finer grid" * (self.upsample > 1)
            raise InputError(
                f"The kernel has shape {self.kernel.shape}, which is larger than a signal of y: that is "
                f"{y_shape}{finer}. Crop the kernel, or move the axes that it blurs to the end of y."
            )
        layout = Layout(x_shape, y_shape, self.kernel.dtype.kind == "c", is_single)
        real = self.kernel.real.astype(np.float64)
        if not layout.is_complex:
            cleaned = without_rounded_zeros(real, is_single)
            return Filter(
                cleaned if cleaned.min() >= 0 else real, self.centre, self.upsample, y_shape
            ), layout
        first, second = (
            Filter(part, self.centre, self.upsample, y_shape)
            for part in (real, self.kernel.imag.astype(float))
        )
        m, n = first.shape
        stacked = batched_operator(
            (2 * m, n),
            lambda X: np.hstack([first.forward(X), second.forward(X)]),
            lambda R: first.adjoint_of(R[:, :m]) + second.adjoint_of(R[:, m:]),
        )
        return stacked, layout


def patterns_of(A: Convolution) -> tuple[Array, list[int]]:
    """What an atom adds to y, as (parts of y, places in a block, *box), and how far before it that begins."""
    parts = [A.kernel.real, A.kernel.imag] if A.kernel.dtype.kind == "c" else [A.kernel]
    found = [Filter(part.astype(float), A.centre, A.upsample, A.kernel.shape).patterns for part in parts]
    box = found[0][0].shape[A.kernel.ndim :]
    return np.array([patterns.reshape(-1, *box) for patterns, _ in found]), found[0][1]


def _as_centre(centre: Any, shape: Shape) -> Shape:
    if centre is None:
        return tuple((length - 1) // 2 for length in shape)
    given = list(centre) if np.ndim(centre) else [centre] * len(shape)
    index = tuple(as_count(each, "centre") for each in given)
    if len(index) != len(shape) or np.greater_equal(index, shape).any():
        raise InputError(
            f"{option('centre')} is {centre!r}, but must be the index of an entry of the kernel, which has "
            f"shape {shape}."
        )
    return index


class _OfOneShape(_Applied):
    x_shape: Shape
    y_shape: Shape

    def _y_shape_of(self, x_shape: Shape) -> Shape:
        return self.y_shape

    def _fixed_shape(self) -> Shape:
        return self.y_shape


class Fourier(_OfOneShape):
    """Some of the Fourier coefficients of x: `y = np.fft.fftn(x, norm="ortho")[mask]`, which is complex.

    Parameters
    ----------
    mask : boolean array in the shape of x
        Which coefficients are measured, in the order of `fftn`, with the zero frequency first. If yours is in
        the middle, apply `np.fft.ifftshift` to the mask.

    Examples
    --------
    >>> A = unrolled.operators.Fourier(np.random.default_rng(0).random((16, 16)) < 0.2)
    >>> x = np.zeros((16, 16))
    >>> x[3, 5], x[9, 2] = 2, 1
    >>> np.argwhere(unrolled.solve(A, A @ x).x)
    array([[3, 5],
           [9, 2]])
    """

    def __init__(self, mask: Any) -> None:
        values = as_numbers(mask, "mask")
        if not values.ndim or not np.isin(values, (0, 1)).all():
            raise InputError(
                f"mask has shape {values.shape} and type {values.dtype}, but must have the shape of x "
                "and hold only true and false. Set it to true at the coefficients that are measured."
            )
        if not values.any():
            raise InputError("mask is false everywhere, so nothing is measured. Set some entries to true.")
        self.mask = values.astype(bool)
        self.x_shape, self.y_shape = self.mask.shape, (int(self.mask.sum()),)

    def __repr__(self) -> str:
        return f"Fourier({self.y_shape[0]} coefficients of shape {self.x_shape})"

    def _flattened(self, y_shape: Shape | None) -> tuple[Matrix, Layout]:
        mask, axes, m = self.mask, range(1, self.mask.ndim + 1), self.y_shape[0]

        def forward(X: Array) -> Array:
            Y = fft.fftn(X.reshape(-1, *mask.shape), axes=axes, norm="ortho")[:, mask]
            return np.hstack([Y.real, Y.imag])

        def adjoint(R: Array) -> Array:
            spectrum = np.zeros((len(R), *mask.shape), complex)
            spectrum[:, mask] = R[:, :m] + 1j * R[:, m:]
            return fft.ifftn(spectrum, axes=axes, norm="ortho", overwrite_x=True).real.reshape(len(R), -1)

        matrix = batched_operator((2 * m, mask.size), forward, adjoint)
        matrix.known_norms = np.full(mask.size, math.sqrt(m / mask.size))
        return matrix, Layout(self.x_shape, self.y_shape, is_complex=True)


class Linear(_OfOneShape):
    """Any linear instrument, from its product and the adjoint of that.

    Both are tried on random input at once, and a pair that is not adjoint is refused. A `Solver` of it can be
    pickled if the two functions can.

    Parameters
    ----------
    forward : function
        Takes a batch of shape (batch, *x_shape) to (batch, *y_shape). What it returns may be complex.
    adjoint : function
        The transpose of `forward`, conjugated if that is complex. It is not the inverse.
    x_shape, y_shape : int or tuple of int
        The shapes of one x and one y.
    torch : bool
        Whether the functions take and return tensors on the CPU, instead of NumPy arrays.

    Examples
    --------
    A running sum, whose adjoint is the running sum from the other end:

    >>> A = unrolled.operators.Linear(
    ...     lambda x: x.cumsum(axis=1), lambda y: y[:, ::-1].cumsum(axis=1)[:, ::-1], 5, 5
    ... )
    >>> unrolled.solve(A, [0, 2, 2, 3, 3]).x
    array([0., 2., 0., 1., 0.])
    """

    def __init__(
        self,
        forward: Callable[[Any], Any],
        adjoint: Callable[[Any], Any],
        x_shape: Any,
        y_shape: Any,
        torch: bool = False,
    ) -> None:
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise InputError(f"{name} is a {type(function).__name__}, but must be a function of a batch.")
        self.forward, self.adjoint, self.torch = forward, adjoint, as_flag(torch, "torch")
        self.x_shape, self.y_shape = _as_shape(x_shape, "x_shape"), _as_shape(y_shape, "y_shape")
        self._flattened(None)

    def __repr__(self) -> str:
        return f"Linear(x_shape={self.x_shape}, y_shape={self.y_shape})"

    def _flattened(self, y_shape: Shape | None) -> tuple[Matrix, Layout]:
        if self.torch:
            return paired(on_arrays(self.forward), on_arrays(self.adjoint), self.x_shape, self.y_shape)
        return paired(self.forward, self.adjoint, self.x_shape, self.y_shape)


def _as_shape(shape: Any, name: str) -> Shape:
    sizes = tuple(as_count(size, name, minimum=1) for size in (shape if np.ndim(shape) else [shape]))
    if not sizes:
        raise InputError(f"{name} is {shape!r}, but must have at least one axis.")
    return sizes
