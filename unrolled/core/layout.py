"""From an A with shapes of its own, or complex entries, to the real matrix that the solvers see, and back."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array, BatchedOperator, Matrix, Product, batched_operator
from unrolled.core.checks import (
    as_matrix,
    as_numbers,
    as_real,
    check_adjoint,
    is_complex,
    is_single_precision,
    is_tensor,
    on_rows,
)
from unrolled.core.errors import InputError, option
from unrolled.core.labels import Axis, lined_up
from unrolled.core.result import Result

Shape: TypeAlias = tuple[int, ...]


class Instrument:
    """An A that knows the shapes of x and y. `unrolled.operators` holds those that users build."""

    __array_ufunc__ = None  # NumPy must not take it for one entry of an array

    def _fixed_shape(self) -> Shape | None:
        """That of one signal of y, or None if it serves several."""
        return None

    def _signal_shape(self, shape: Shape) -> Shape:
        """That of one signal in a y of this shape."""
        return self._fixed_shape() or shape

    def _flattened(self, y_shape: Shape | None) -> tuple[Matrix, "Layout"]:
        raise NotImplementedError


@dataclass(frozen=True)
class Layout:
    """The shapes of one x and one y. The real parts of a complex y go first, and then the imaginary ones.

    If `is_plain`, A is an ordinary real matrix, and arrays pass as they are, with their labels.
    """

    x_shape: Shape
    y_shape: Shape
    is_complex: bool = False
    is_single: bool = False
    is_plain: bool = False
    rows: Axis | None = None

    def signals(self, y: Any, name: str = "y") -> Any:
        """Values in the shape of y, with each signal along the last axis."""
        if is_complex(y) and not self.is_complex:
            y = _real_part(y, name)
        if self.is_plain:
            return y
        values = self._flat(y, name)
        if not self.is_complex:
            return values
        imaginary = np.where(np.isnan(values), np.nan, values.imag)
        return np.concatenate([np.where(np.isnan(imaginary), np.nan, values.real), imaginary], axis=-1)

    def weights(self, weights: Any) -> Any:
        if weights is None or self.is_plain:
            return weights
        values = as_real(self._flat(weights, option("weights")), "weights")
        return np.concatenate([values] * 2, axis=-1) if self.is_complex else values

    def atoms(self, values: Any) -> Any:
        """Values in the shape of x, with the atoms along the last axis. Anything else is left as it is."""
        axes = len(self.x_shape)
        if axes == 1 or values is None or np.shape(values)[-axes:] != self.x_shape:
            return values
        return as_real(values, "x").reshape(*np.shape(values)[:-axes], -1)

    def as_measured(self, Y: Array, leading: Shape) -> Array:
        if self.is_complex:
            real, imaginary = np.split(Y, 2, axis=-1)
            Y = real + 1j * imaginary
        return Y.reshape(leading + self.y_shape)

    def shaped(self, result: Result, y: Any) -> Result:
        """The result with x in its own shape, and as a tensor if y was one. A sparse x keeps its rows."""
        if self.is_plain or sparse.issparse(result.x):
            return result
        x = result.x.reshape(np.shape(result.status) + self.x_shape)
        if is_tensor(y) and type(x) is np.ndarray:
            x = sys.modules["torch"].as_tensor(x, device=y.device)
        return replace(result, x=x)

    @staticmethod
    def leading(shape: Shape, own: Shape, name: str) -> Shape:
        """The axes of the batch."""
        if shape[-len(own) :] != own:
            raise InputError(
                f"{name} has shape {shape}, but for this A it must be {own}, or for a batch end in that."
            )
        return shape[: -len(own)]

    def _flat(self, given: Any, name: str) -> Array:
        values = as_numbers(given if self.rows is None else lined_up(given, -1, name, self.rows), name)
        return values.reshape(*self.leading(values.shape, self.y_shape, name), math.prod(self.y_shape))


def _real_part(y: Any, name: str) -> Any:
    values = as_numbers(y, name)
    if np.nanmax(np.abs(values.imag), initial=0) > 100 * np.finfo(values.dtype).eps * np.nanmax(
        np.abs(values)
    ):
        raise InputError(
            f"{name} is complex, but A is real, so no x explains the imaginary part. Pass the real part."
        )
    return y.real if is_tensor(y) else values.real


def needs_signals(A: Any) -> bool:
    """Whether only y can say how large A is."""
    return A._fixed_shape() is None if isinstance(A, Instrument) else hasattr(A, "A_adjoint")


def signal_shape(A: Any, y: Any) -> Shape | None:
    """That of one signal of y, where A's matrix or its layout depends on it."""
    if needs_signals(A):
        shape = tuple(y.shape if hasattr(y, "shape") else as_numbers(y, "y").shape)
        return A._signal_shape(shape) if isinstance(A, Instrument) else shape[1:]
    own = getattr(A, "dimsd", ()) if hasattr(A, "matvec") else ()  # PyLops takes a y flat or in its shape
    return tuple(own) if len(own) > 1 and np.shape(y)[-len(own) :] == tuple(own) else None


class Origin(NamedTuple):
    """The arguments of `flattened`. A call makes their matrix again."""

    A: Any
    y_shape: Shape | None

    def __call__(self) -> Matrix:
        return flattened(*self)[0]


def flattened(A: Any, y_shape: Shape | None) -> tuple[Matrix, Layout]:
    """Any A as a checked real matrix, for signals of this `signal_shape`."""
    matrix, layout = _flattened(A, y_shape)
    if isinstance(matrix, BatchedOperator) and matrix is not A:
        matrix.origin = Origin(A, y_shape)
    return matrix, layout


def _flattened(A: Any, y_shape: Shape | None) -> tuple[Matrix, Layout]:
    if isinstance(A, Instrument):
        return A._flattened(y_shape)
    if hasattr(A, "A_adjoint"):  # a physics of deepinv
        assert y_shape is not None
        return _of_physics(A, y_shape)
    if not is_complex(A):
        matrix = as_matrix(A)
        layout = Layout(matrix.shape[1:], matrix.shape[:1], False, is_single_precision(A), is_plain=True)
    elif hasattr(A, "matvec"):
        forward = on_rows(A.matvec, getattr(A, "matmat", None), A.shape[1])
        adjoint = on_rows(A.rmatvec, getattr(A, "rmatmat", None), A.shape[0])
        matrix, layout = paired(lambda X: forward(X) + 0j, adjoint, A.shape[1:], A.shape[:1])
        layout = replace(layout, is_single=is_single_precision(A))
    else:
        values = A if sparse.issparse(A) else as_numbers(A, "A")
        real, imaginary = as_matrix(values.real), as_matrix(values.imag)
        matrix = (
            sparse.vstack([real, imaginary], "csc") if sparse.issparse(A) else np.vstack([real, imaginary])
        )
        rows = Axis.of(A, 0, "the rows of A")
        layout = Layout(real.shape[1:], real.shape[:1], True, is_single_precision(values), rows=rows)
    if y_shape is not None:
        layout = replace(
            layout, x_shape=tuple(map(int, A.dims)), y_shape=tuple(map(int, y_shape)), is_plain=False
        )
    return matrix, layout


def paired(forward: Product, adjoint: Product, x_shape: Shape, y_shape: Shape) -> tuple[Matrix, Layout]:
    """The matrix of two functions of a shaped batch, once they have passed a test."""

    def call(function: Product, name: str, batch: Array, shape: Shape) -> Array:
        out = as_numbers(function(batch.copy()), f"What {name} returns")  # it may write to its argument
        if out.shape != (len(batch), *shape):
            raise InputError(
                f"{name} turns a batch of shape {batch.shape} into {out.shape}, but must give "
                f"{(len(batch), *shape)}. It takes the signals along the first axis."
            )
        return out.reshape(len(batch), -1)

    probe = call(forward, "forward", np.random.default_rng(0).standard_normal((2, *x_shape)), y_shape)
    layout = Layout(x_shape, y_shape, is_complex(probe), is_single_precision(probe))

    def flat_forward(X: Array) -> Array:
        Y = call(forward, "forward", X.reshape(-1, *x_shape), y_shape)
        return np.hstack([Y.real, Y.imag], dtype=np.float64) if layout.is_complex else Y.astype(np.float64)

    def flat_adjoint(R: Array) -> Array:
        return call(adjoint, "adjoint", layout.as_measured(R, (len(R),)), x_shape).real.astype(np.float64)

    shape = (math.prod(y_shape) * (1 + layout.is_complex), math.prod(x_shape))
    matrix = batched_operator(shape, flat_forward, flat_adjoint)
    check_adjoint(matrix)
    return matrix, layout


def on_arrays(function: Callable[[Any], Any]) -> Product:
    """A function of tensors as one of arrays. It gets double precision, unless it refuses that."""
    import torch

    takes_double: list[bool] = []

    def product(batch: Array) -> Array:
        double = torch.from_numpy(batch)
        with torch.no_grad():
            if not takes_double:
                try:
                    out = function(double)
                    takes_double.append(True)
                    return out
                except RuntimeError:  # its own tensors are float32. Any other error comes again below
                    takes_double.append(False)
            single = torch.complex64 if double.is_complex() else torch.float32
            return function(double if takes_double[0] else double.to(single))

    return product


def _of_physics(physics: Any, y_shape: Shape) -> tuple[Matrix, Layout]:
    forward, adjoint = on_arrays(physics.A), on_arrays(physics.A_adjoint)
    try:
        x_shape = tuple(adjoint(np.zeros((1, *y_shape))).shape[1:])
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"The physics refuses signals of shape {y_shape}: {error}. The first axis of y is the batch."
        ) from error
    return paired(forward, adjoint, x_shape, y_shape)
