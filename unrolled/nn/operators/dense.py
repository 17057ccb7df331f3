"""A as a dense matrix, with its factorisations. It alone can be learned."""

from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from unrolled.core.arrays import Array, dense_columns
from unrolled.core.checks import as_matrix, as_real, is_single_precision
from unrolled.core.errors import InputError
from unrolled.core.layout import Layout
from unrolled.core.limits import check_memory
from unrolled.core.spectrum import Spectrum, newton_product
from unrolled.kernels.dictionary import Dictionary
from unrolled.nn.capture import is_exporting
from unrolled.nn.derivatives import SVD, change, is_watched
from unrolled.nn.derived import Derived, may_change
from unrolled.nn.operators.base import TorchOperator, described_layout
from unrolled.operators import Dense, Operator

T = TypeVar("T")


class SharedMatrix(TorchOperator):
    """The matrix that a network's layers share.

    A parameter stays that parameter, and a tensor that needs a gradient stays in its graph. Anything else is
    copied into a dense constant. What is derived is computed once, and again when A has changed.
    """

    is_dense = True
    _derived: Derived
    _layout: Layout | None = None  # that of a plain matrix follows from its shape

    def __init__(self, A: Any, layout: Layout | None = None) -> None:
        super().__init__()
        self._layout = None if layout is None or layout.is_plain else layout
        checked = as_matrix(A)
        m, n = checked.shape
        check_memory(
            32 * m * n, f"A network on a {m} x {n} matrix", "Use unrolled.solve, which keeps A sparse"
        )
        if isinstance(A, Tensor) and may_change(A):
            if A.layout != torch.strided or not A.is_floating_point():
                raise InputError("A is to be learned, so it must be a dense tensor of floats. Convert it.")
            tensor = A
        else:
            dtype = (
                torch.float32 if (layout.is_single if layout else is_single_precision(A)) else torch.float64
            )
            dense = np.ascontiguousarray(dense_columns(checked, np.arange(n)))
            with torch.inference_mode(False):
                tensor = torch.tensor(dense, dtype=dtype, device=A.device if isinstance(A, Tensor) else None)
        if isinstance(tensor, nn.Parameter):
            self.register_parameter("A", tensor)
        else:
            self.register_buffer("A", tensor, persistent=False)

    @property
    def like(self) -> Tensor:  # type: ignore[override]
        return self.A

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return self._layout or Layout(self.shape[1:], self.shape[:1], is_plain=True)

    def forward(self, x: Tensor) -> Tensor:
        """A x for each row."""
        return x @ self.A.T

    def adjoint(self, residual: Tensor) -> Tensor:
        return residual @ self.A

    def newton(self, residual: Tensor, eps: Tensor | float) -> Tensor:
        U, s, Vt = self.svd
        step = newton_product(residual, U, s, Vt, eps)
        if not self.is_watched:
            return step
        # The derivative in A is (A'A + eps I)^-1 (dA' (r - A step) - A' dA step), in and outside V's span.
        dA, damped = change(self.A), s * s + eps
        inside = (residual - self(step)) @ dA @ Vt.T / damped @ Vt
        outside = residual @ U / damped @ U.T @ dA
        return step + inside + outside - outside @ Vt.T @ Vt - newton_product(step @ dA.T, U, s, Vt, eps)

    @property
    def squared_norm(self) -> Tensor | float:
        """|A|^2, the largest squared singular value, or 1 for a zero matrix."""
        if not self.is_watched:
            return self.spectrum.largest
        U, s, Vt = self.svd
        return self.spectrum.largest + 2 * s[0] * U[:, 0] @ change(self.A) @ Vt[0]

    @property
    def column_energies(self) -> Tensor:
        return self.A.square().sum(dim=0)

    @property
    def is_watched(self) -> bool:  # type: ignore[override]
        """Whether a derivative in A may be asked for. `derived`, `svd` and `spectrum` carry none."""
        return is_watched(self.A)

    @property
    def svd(self) -> SVD:
        """The thin SVD (U, s, V'), computed in float64."""
        return self.derived(_svd_and_spectrum)[0]

    @property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        return self.derived(_svd_and_spectrum)[1]

    @property
    def dictionary(self) -> Dictionary:
        return self.derived(_dictionary)

    def rank(self, cut: float) -> int:
        """The number of singular values above this share of the largest, and at least 1."""
        values = self.derived(_svd_and_spectrum)[2]
        return max(len([value for value in values if value > cut * values[0]]), 1)

    def derived(self, compute: Callable[..., T], *arguments: Hashable) -> T:
        """The cached value of `compute(A, *arguments)`. A captured graph holds it as a constant."""
        name, cache = f"{compute.__module__} {compute.__name__} {arguments}".replace(".", " "), self._derived
        if not torch.compiler.is_compiling():
            return cache.get(self.A, name, compute, *arguments)
        if not is_exporting() and (may_change(self.A) or self.A is not cache.own):
            return torch.compiler.disable(cache.get)(self.A, name, compute, *arguments)  # at every call
        self._fill_cache(name, compute, *arguments)
        return getattr(cache.entries, name)

    def _fill_cache(self, name: str, compute: Callable[..., Any], *arguments: Hashable) -> None:
        if parametrize.is_parametrized(self):
            raise InputError(
                "A is parametrized, which an export cannot follow. Call remove_parametrizations."
            )
        self._derived.get(self._derived.own, name, compute, *arguments)

    # What `torch.compiler.assume_constant_result` does, without its import of the whole compiler: the call
    # runs while the graph is captured, and is no part of it.
    _fill_cache._dynamo_marked_constant = True  # type: ignore[attr-defined]

    def inherit(self, other: TorchOperator) -> None:
        if isinstance(other, SharedMatrix):
            self._derived.inherit(other._derived)

    def as_matrix(self) -> Array:
        return as_real(self.A, "A").astype(np.float64)

    def in_numpy(self) -> Operator:
        return Dense(self.as_matrix(), 1)

    def described(self) -> Any:
        entries = self.A.detach().cpu()
        if self.layout.is_plain:
            return entries
        return {"form": "dense", "entries": entries, "layout": described_layout(self.layout)}

    # These are the ways in which the module comes by an A of its own.

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        self._adopt()

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._adopt()

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        super()._apply(*arguments, **options)
        self._adopt()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_derived": None})
        self._adopt()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_derived": None}

    def _adopt(self) -> None:
        earlier, self._derived = getattr(self, "_derived", None), Derived(self.A)
        self.shape = tuple(self.A.shape)
        if earlier is not None:
            self._derived.inherit(earlier)


def _svd_and_spectrum(A: Tensor) -> tuple[SVD, Spectrum, tuple[float, ...]]:
    U, s, Vt = (each.to(A).contiguous() for each in torch.linalg.svd(A.cpu().double(), full_matrices=False))
    return (
        (U, s, Vt),
        Spectrum.from_singular_values((len(U), Vt.shape[1]), as_real(s, "A")),
        tuple(s.tolist()),
    )


def _dictionary(A: Tensor) -> Dictionary:
    return Dictionary(as_real(A, "A"))
