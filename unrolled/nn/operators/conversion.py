"""From whatever was given as A, or stored in a model file, to its form for torch."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

from unrolled.core.arrays import BatchedOperator
from unrolled.core.checks import is_complex, is_tensor
from unrolled.core.errors import InputError
from unrolled.core.layout import Layout, flattened, needs_signals, signal_shape
from unrolled.core.spectrum import Spectrum
from unrolled.nn.derived import may_change
from unrolled.nn.operators.base import TorchOperator, flat_shape
from unrolled.nn.operators.convolution import Convolved
from unrolled.nn.operators.dense import SharedMatrix
from unrolled.nn.operators.fourier import FourierSamples
from unrolled.nn.operators.products import Products
from unrolled.operators import Convolution, Fourier

# Up to so many entries, a sparse matrix or a pair of products is held as a dense matrix, for its SVD.
_MOST_FACTORISED = 2**24


def as_torch_operator(A: Any, y: Any = None, needs_entries: bool = False) -> TorchOperator:
    """y is needed only where nothing else tells A's size, as for a physics of deepinv."""
    operator = _as_form(A, y)
    if operator.is_dense:
        return operator
    is_small = (
        isinstance(operator, Products)
        and operator.matrix is not None
        and np.prod(operator.shape) <= _MOST_FACTORISED
    )
    if needs_entries and not operator.is_sized:
        raise InputError(
            "This network needs the entries of A, but a Convolution has no size until it meets a y. Use "
            "NDRT, NDRTP, RHT, RHTP or a network from fit, or pass the convolution as a matrix."
        )
    if needs_entries or (is_small and operator is not A):
        return SharedMatrix(operator.as_matrix(), operator.layout).to(operator.like)
    return operator


def _as_form(A: Any, y: Any) -> Any:
    if isinstance(A, TorchOperator):
        return A if y is None else A.sized_for(y)
    if isinstance(A, BatchedOperator) and A.origin is not None:
        A, y_shape = A.origin
    elif y is not None and needs_signals(A):
        y_shape = signal_shape(A, y)
    else:  # PyLops gives y a shape, though a flat one passes too
        y_shape = tuple(A.dimsd) if len(getattr(A, "dimsd", ())) > 1 else None
    if isinstance(A, Convolution):
        return Convolved(A, y_shape)
    if isinstance(A, Fourier):
        return FourierSamples(A)
    if is_tensor(A) and not is_complex(A):
        return SharedMatrix(A)
    if is_tensor(A) and may_change(A):
        raise InputError("A is complex, but only a real A is learned. Stack its real and imaginary rows.")
    if y_shape is None and needs_signals(A):
        raise InputError(
            "A is a physics, whose size only y can tell. Pass it as "
            "unrolled.operators.Linear(A.A, A.A_adjoint, x_shape, y_shape, torch=True)."
        )
    matrix, layout = flattened(A, y_shape)
    return SharedMatrix(matrix, layout) if isinstance(matrix, np.ndarray) else Products(matrix, layout)


def from_description(stored: Any) -> TorchOperator:
    """The operator of `described`, in the dtype that a model file adds to it."""
    if isinstance(stored, torch.Tensor):
        return SharedMatrix(stored)
    return _described_form(stored).to(dtype=stored.get("dtype"))


def _described_form(stored: dict[str, Any]) -> TorchOperator:
    if stored["form"] == "fourier":
        return FourierSamples(Fourier(stored["mask"].numpy()))
    if stored["form"] == "convolution":
        return Convolved(
            Convolution(stored["kernel"].numpy(), stored["centre"], stored["upsample"]),
            stored["grid"] and tuple(stored["grid"]),
        )
    given = stored["layout"]
    layout = Layout(**given | {name: tuple(given[name]) for name in ("x_shape", "y_shape")})
    if stored["form"] == "dense":
        return SharedMatrix(stored["entries"], layout)
    if "entries" not in stored:
        m, n = flat_shape(layout)
        return Products(None, layout, Spectrum((m, n), *(each.numpy() for each in stored["spectrum"])))
    entries = sparse.csc_array(tuple(each.numpy() for each in stored["entries"]), flat_shape(layout))
    entries.check_format()
    return Products(entries, layout)
