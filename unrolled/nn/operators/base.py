"""What a network asks of A, whatever its form. A batch has one flat, real vector a row."""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.core.arrays import Matrix, column_norms, dense_columns
from unrolled.core.caching import Caching, once
from unrolled.core.checks import as_real, check_signal_shape, is_complex
from unrolled.core.errors import InputError
from unrolled.core.layout import Layout, Shape
from unrolled.core.limits import check_memory
from unrolled.core.spectrum import Spectrum
from unrolled.nn.capture import is_capturing, is_exporting, shape_of
from unrolled.nn.operators.conjugate_gradients import damped_inverse
from unrolled.operators import Operator, as_operator

F = TypeVar("F", bound=Callable[..., Any])

# Stepsize rules need a size. An A without one gets so many measurements for each nonzero, up to a limit.
_ROWS_A_NONZERO, _MOST_NOMINAL_ROWS = 16, 2**20


def as_real_tensor(value: Any, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        return torch.tensor(np.array(as_real(value, name)))
    if value.is_complex():
        raise InputError(f"{name} is complex, but must be real.")
    return value if value.layout == torch.strided else value.to_dense()


class TorchOperator(nn.Module):
    """The A of a network. A form gives `forward`, `adjoint`, `newton` and what is known of its norms.

    Attributes
    ----------
    shape
        (m, n), with a complex measurement counted as two.
    layout
        The shapes of one x and one y, as the caller has them.
    like
        A tensor in its dtype and on its device.
    A
        Its entries, which only a dense form has at hand.
    """

    shape: tuple[int, ...]
    layout: Layout
    like: Tensor
    A: Tensor
    spectrum: Spectrum
    is_dense = False
    is_sized = True  # otherwise `shape` is provisional, until `sized_for` has seen a y
    is_watched = False  # whether a derivative in A may be asked for

    def adjoint(self, residual: Tensor) -> Tensor:
        """A' applied to each row."""
        raise NotImplementedError

    def newton(self, residual: Tensor, eps: Tensor | float) -> Tensor:
        """(A'A + eps I)^-1 A' applied to each row."""
        raise NotImplementedError

    @property
    def column_energies(self) -> Tensor:
        """The squared norm of each column."""
        raise NotImplementedError

    def as_matrix(self) -> Matrix:
        """The same A as SciPy takes it, in float64."""
        raise NotImplementedError

    def in_numpy(self) -> Operator:
        """The same A as the solvers hold it."""
        raise NotImplementedError

    def described(self) -> Any:
        """What a model file holds of it: tensors and plain data."""
        raise NotImplementedError

    def sized_for(self, y: Any) -> Self:
        """The operator for signals of this size. Only a convolution serves several."""
        return self

    def nominal(self, k: int) -> Self:
        """The operator that stepsize rules look at: itself, or without a size one on which k is sparse."""
        if self.is_sized:
            return self
        grid, rows = self.layout.y_shape, min(_ROWS_A_NONZERO * max(k, 1), _MOST_NOMINAL_ROWS)
        factor = math.ceil((rows / math.prod(grid)) ** (1 / len(grid)))
        return self.sized_for(np.broadcast_to(0.0, [factor * size for size in grid]))

    def capturable(self, function: F) -> F:
        """A function that uses this A, in the form to call while torch may be recording a graph."""
        return function

    def inherit(self, other: "TorchOperator") -> None:
        """Take over what `other` has derived, if it holds the very same A."""

    def signals(self, y: Any) -> Tensor:
        """y as flat, real rows in A's dtype and on its device. Rows that are so already pass as they are."""
        if self._is_shaped(y):
            y = y if isinstance(y, Tensor) else torch.tensor(np.array(y))
            leading = self.layout.leading(tuple(y.shape), self.layout.y_shape, "y")
            y = y.reshape((-1, math.prod(self.layout.y_shape)) if leading else -1)
            if self.layout.is_complex:
                y = torch.cat([y.real, y.imag if y.is_complex() else torch.zeros_like(y)], dim=-1)
        y = as_real_tensor(y, "y")
        if (shape := shape_of(y)) is not None:
            check_signal_shape(shape, self.shape[0])
        return y.to(self.like)

    def batch_of(self, y: Any) -> tuple[Tensor, Shape | None]:
        """The `signals` as a batch, and the shape that their x goes back in, unless that is the batch's."""
        rows = self.signals(y)
        if not self._is_shaped(y):
            return (rows[None], self.shape[1:]) if rows.ndim == 1 else (rows, None)
        leading = np.shape(y)[: -len(self.layout.y_shape)]
        return rows.reshape(-1, self.shape[0]), (*leading, *self.layout.x_shape)

    def _is_shaped(self, y: Any) -> bool:
        if self.layout.is_plain:
            return False
        shape, own = tuple(np.shape(y)), self.layout.y_shape
        is_flat = len(shape) <= 2 and shape[-1:] == self.shape[:1] and not is_complex(y)
        return not is_flat or shape[-len(own) :] == own

    def bounds(self, k: Any, batch: int) -> Tensor:
        """k as one whole number a signal, none of them above n."""
        device = self.like.device
        if isinstance(k, int) and k >= 0:
            return torch.full((batch,), min(k, self.shape[1]), device=device)
        bounds = k.to(device) if isinstance(k, Tensor) else torch.as_tensor(k, device=device)
        is_checked = not (is_capturing() and isinstance(k, Tensor))
        if is_checked and (bounds.shape not in ((), (batch,)) or ((bounds < 0) | (bounds % 1 != 0)).any()):
            raise InputError(f"k is {k!r}, but must be a whole number, 0 or more, or one for each signal.")
        return bounds.long().clamp(max=self.shape[1]).expand(batch)

    def extra_repr(self) -> str:
        return f"{self.shape[0]} x {self.shape[1]}"


class Implicit(Caching, TorchOperator):
    """A constant A whose entries are not stored. Its Newton step comes by conjugate gradients."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout, self.shape = layout, flat_shape(layout)
        dtype = torch.float32 if layout.is_single else torch.float64
        self.register_buffer("like", torch.zeros(0, dtype=dtype), persistent=False)

    def signals(self, y: Any) -> Tensor:
        if self.like.itemsize < 4:
            raise InputError(
                f"The network is in {self.like.dtype}, but on an operator it needs float32 or float64. "
                "Call .float() on it."
            )
        rows = super().signals(y)
        if not rows.numel():  # the FFT would refuse it less clearly
            raise InputError(f"y has shape {tuple(np.shape(y))}, but must hold at least one signal.")
        return rows

    def capturable(self, function: F) -> F:
        if is_exporting() or torch.jit.is_tracing():
            raise InputError(
                "A is an operator, whose products and conjugate gradients run in Python, so no exported or "
                "traced graph can hold it. Bind the network to A as a dense matrix, and export that."
            )
        return torch.compiler.disable(function) if is_capturing() else function

    def in_numpy(self) -> Operator:
        return self.derived("numpy", lambda: as_operator(self.as_matrix()))

    def newton(self, residual: Tensor, eps: Tensor | float) -> Tensor:
        return self.adjoint(damped_inverse(lambda z: self(self.adjoint(z)), residual, eps))

    @once
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        return Spectrum.of(self.in_numpy().matrix)

    @property
    def squared_norm(self) -> float:
        return self.spectrum.largest

    @property
    def column_energies(self) -> Tensor:
        return torch.tensor(self.derived("energies", lambda: column_norms(self.as_matrix()) ** 2)).to(
            self.like
        )

    @property
    def A(self) -> Tensor:  # type: ignore[override]
        m, n = self.shape
        check_memory(16 * m * n, f"A as a {m} x {n} tensor", "Use the products of network.matrix")
        return torch.tensor(dense_columns(self.as_matrix(), np.arange(n))).to(self.like)


def flat_shape(layout: Layout) -> Shape:
    return math.prod(layout.y_shape) * (1 + layout.is_complex), math.prod(layout.x_shape)


def described_layout(layout: Layout) -> dict[str, Any]:
    """Without the labels of A's rows, which are not plain data."""
    return {name: value for name, value in vars(layout).items() if name != "rows"}
