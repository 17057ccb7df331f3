"""Selection and NNLS as torch functions: by the kernels on the CPU, and in pure torch elsewhere.

A solver finds the x of NNLS unseen by autograd. Near its input, x is the plain least-squares fit on its
support, so that fit is written in torch and lends x its derivatives, of every kind and order. A
captured graph holds the solve as the custom operator `unrolled::nnls`, which has first derivatives.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.core.checks import check_signal_shape
from unrolled.core.errors import InputError
from unrolled.kernels.dictionary import Dictionary
from unrolled.nn import for_onnx, on_cpu, portable
from unrolled.nn.capture import is_capturing, is_for_onnx, shape_of
from unrolled.nn.derivatives import change, is_transformed, is_watched
from unrolled.nn.operators.active_set import nnls_by_products
from unrolled.nn.operators.base import Implicit, TorchOperator, as_real_tensor
from unrolled.nn.operators.dense import SharedMatrix
from unrolled.nn.portable import row_norms, row_scales

__all__ = ["largest_mask", "nnls", "pursue", "row_norms", "row_scales"]

# An operator's chosen columns are written out if they are few, which takes fewer products than conjugate
# gradients do. Their entries are held for so many signals at a time.
_FEW_COLUMNS, _ENTRIES_AT_ONCE = 256, 2**22


def uses_kernels(tensor: Tensor) -> bool:
    is_readable = tensor.device.type == "cpu" and not is_transformed(tensor)
    return is_readable and tensor.dtype in (torch.float32, torch.float64)


def largest_mask(scores: Tensor, counts: Tensor) -> Tensor:
    """For each row, True on the `counts` largest entries of relu(scores). Ties go to the lowest index."""
    scores = _widened(scores.detach())
    return (on_cpu if not is_capturing() and uses_kernels(scores) else portable).largest_mask(scores, counts)


def pursue(matrix: TorchOperator, y: Tensor, scores: Tensor, counts: Tensor) -> Tensor:
    """NNLS of each row of y on its `counts` best-scored columns, differentiable in y."""
    if isinstance(matrix, SharedMatrix):
        return _nnls(matrix.A, y, _widened(scores.detach()), counts, matrix)
    assert isinstance(matrix, Implicit)
    allowed, widest = largest_mask(scores, counts), max(int(counts.max()), 1)
    signals = _ENTRIES_AT_ONCE // (widest * max(matrix.shape))
    if widest > _FEW_COLUMNS or not signals:
        return nnls_by_products(matrix, y, allowed)
    parts = zip(y.split(signals), allowed.split(signals), strict=True)
    return torch.cat([_nnls_on_columns(matrix, *part) for part in parts])


def _nnls_on_columns(matrix: Implicit, y: Tensor, allowed: Tensor) -> Tensor:
    order = portable.support_order(allowed)
    atoms, places = order.unique(return_inverse=True)  # signals have many in common
    columns = matrix(y.new_zeros(len(atoms), matrix.shape[1]).scatter(1, atoms[:, None], 1))
    # A column that is zero but for the FFT's rounding would otherwise be scaled up and used.
    is_used = (allowed & (matrix.column_energies > 0)).gather(1, order)
    values = _nnls((columns[places] * is_used[:, :, None]).mT, y)
    return torch.zeros_like(allowed, dtype=y.dtype).scatter(1, order, values)


def nnls(A: Tensor, y: Tensor) -> Tensor:
    """Nonnegative least squares as a torch function: the x >= 0 that minimises |y - A x|.

    It has derivatives in A and y, in backward and forward mode and of any order, and works with `torch.vmap`
    and all of `torch.func`. They are those of least squares on the nonzeros of x, so they are exact unless an
    entry is about to become or cease to be zero. They cost one QR factorisation, however long the solve took.

    Parameters
    ----------
    A : (m, n) or (..., m, n) tensor
        One finite matrix, or one a signal.
    y : (m,) or (..., m) tensor
        The measurements. The leading axes of A and y broadcast.

    Returns
    -------
    Tensor
        x, of shape (n,) or (..., n), in A's dtype and on its device. It is NaN where y holds NaN or Inf.

    Examples
    --------
    >>> A, y = torch.tensor([[1.0, 0.0], [0.0, 2.0]]), torch.tensor([-1.0, 4.0])
    >>> unrolled.nn.nnls(A, y)
    tensor([0., 2.])
    >>> torch.func.jacrev(unrolled.nn.nnls, argnums=1)(A, y)
    tensor([[0.0000, 0.0000],
            [0.0000, 0.5000]])
    """
    A, y = _as_matrices(A), as_real_tensor(y, "y")
    m, n = A.shape[-2:]
    if (shape := shape_of(y)) is not None:
        _check_pairs(tuple(A.shape), shape)
    batch = torch.broadcast_tensors(A[..., 0, 0], y.to(A.device)[..., 0])[0].shape
    matrices = A if A.ndim == 2 else A.expand(*batch, m, n).reshape(-1, m, n)
    return _nnls(matrices, y.to(A.device).expand(*batch, m).reshape(-1, m)).reshape(*batch, n)


def _check_pairs(matrices: tuple[int, ...], signals: tuple[int, ...]) -> None:
    if signals[-1:] != matrices[-2:-1]:
        check_signal_shape(signals, matrices[-2])
    if any(a != b and a != 1 and b != 1 for a, b in zip(matrices[-3::-1], signals[-2::-1], strict=False)):
        raise InputError(f"A has shape {matrices} and y {signals}, but matrices and signals must pair up.")


def _as_matrices(A: Any) -> Tensor:
    if not isinstance(A, Tensor) and np.ndim(A) <= 2:
        return SharedMatrix(A).A
    A = as_real_tensor(A, "A")
    if A.ndim < 2 or 0 in (shape_of(A) or ())[-2:]:
        raise InputError(
            f"A has shape {tuple(A.shape)}, but must hold matrices with a row and a column at least."
        )
    return A if A.is_floating_point() else A.double()


def _nnls(
    A: Tensor,
    y: Tensor,
    scores: Tensor | None = None,
    counts: Tensor | None = None,
    matrix: SharedMatrix | None = None,
) -> Tensor:
    """A is (m, n) or (batch, m, n), and y is (batch, m). `matrix` holds what is already derived from A."""
    if A.itemsize < 4:
        return _nnls(_widened(A), y, scores, counts, matrix).to(A.dtype)
    y = y.to(A.dtype)
    valid = y.isfinite().all(dim=1, keepdim=True)
    y = torch.where(valid, y, 0)
    if is_capturing():
        solve = for_onnx.nnls if is_for_onnx() else _operator
        return torch.where(valid, solve(A, y, scores, counts), torch.nan)
    if not any(is_watched(each) for each in (A, y, scores, counts) if each is not None):
        return torch.where(valid, _solve(A.detach(), y.detach(), scores, counts, matrix), torch.nan)
    x, order = _Solution.apply(A.detach(), y.detach(), scores, counts, matrix)
    scales = row_scales(A.detach().mT).mT
    fit = portable.least_squares(A / scales, y, x > 0, order) / scales[..., 0, :]
    return torch.where(valid, x + change(fit), torch.nan)


def _widened(tensor: Tensor) -> Tensor:
    """Neither the kernels nor torch's QR take half precision."""
    return tensor.float() if tensor.itemsize < 4 else tensor


def _solve(
    A: Tensor, y: Tensor, scores: Tensor | None, counts: Tensor | None, matrix: SharedMatrix | None
) -> Tensor:
    if matrix is None and not A.isfinite().all():
        raise InputError(
            f"A{(~A.isfinite()).nonzero()[0].tolist()} is NaN or Inf. Every entry of A must be finite."
        )
    if scores is None or counts is None:
        return (on_cpu if uses_kernels(y) else portable).nnls(A, y)
    if uses_kernels(y) and A.ndim == 2:
        dictionary = Dictionary(A.numpy()) if matrix is None else matrix.dictionary
        return on_cpu.pursue(dictionary, y, scores, counts)
    return portable.nnls(A, y, portable.largest_mask(scores, counts))


class _Solution(torch.autograd.Function):
    """`_solve` and the `support_order` of its x, for inputs that are detached but may be stand-ins."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        x = _solve(*inputs)
        return x, portable.support_order(x > 0)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, axes: Any, A: Tensor, y: Tensor, scores: Any, counts: Any, matrix: Any) -> Any:
        """Fold the mapped axis into the batch."""

        def mapped_first(tensor: Tensor, axis: int | None) -> Tensor:
            return tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)

        batch = mapped_first(y, axes[1]).shape[:2]
        if axes[0] is not None or A.ndim == 3:
            A, matrix = mapped_first(A, axes[0]), None
            A = (A[:, None] if A.ndim == 3 else A).expand(*batch, -1, -1).flatten(0, 1)
        others = (
            None if tensor is None else mapped_first(tensor, axis).flatten(0, 1)
            for tensor, axis in zip((y, scores, counts), axes[1:4], strict=True)
        )
        return tuple(each.unflatten(0, batch) for each in _Solution.apply(A, *others, matrix)), (0, 0)


@torch.library.custom_op("unrolled::nnls", mutates_args=())
def _operator(A: Tensor, y: Tensor, scores: Tensor | None, counts: Tensor | None) -> Tensor:
    return _solve(A.detach(), y.detach(), scores, counts, None).contiguous()


@torch.library.custom_op("unrolled::solve_gram", mutates_args=())
def _solve_gram(A: Tensor, x: Tensor, right: Tensor) -> Tensor:
    """(A'A)^-1 `right` on the support of each x. Its size depends on x, so a graph cannot hold the steps."""
    scales = row_scales(A.mT).mT
    return portable.solve_gram(A / scales, right / scales[..., 0, :], x > 0) / scales[..., 0, :]


def _keep_for_backward(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2], output)


def _backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    A, y, x = context.saved_tensors
    v = _solve_gram(A, x, gradient)
    in_y, in_A = portable.times(A, v), None
    if context.needs_input_grad[0]:
        residual, outer = y - portable.times(A, x), "bm,bn->mn" if A.ndim == 2 else "bm,bn->bmn"
        in_A = torch.einsum(outer, residual, v) - torch.einsum(outer, in_y, x)
    return in_A, in_y, None, None


_operator.register_fake(lambda A, y, scores, counts: y.new_empty(y.shape[0], A.shape[-1]))
_operator.register_autograd(_backward, setup_context=_keep_for_backward)
_solve_gram.register_fake(lambda A, x, right: x.new_empty(x.shape))
