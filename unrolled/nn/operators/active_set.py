"""NNLS on chosen atoms by products with A alone: an active set whose fits come by conjugate gradients."""

import torch
from torch import Tensor

from unrolled.nn.operators.base import Implicit
from unrolled.nn.operators.conjugate_gradients import conjugate_gradients, dot, with_derivative
from unrolled.nn.portable import row_scales

# Tens are usual. The limit ends a search among atoms that rounding cannot tell apart, at its best x so far.
_MOST_FITS = 500
# The normal equations square the condition number, so all is done in float64, whatever the dtype of y.
_ROUNDING = torch.finfo(torch.float64).eps


def nnls_by_products(matrix: Implicit, y: Tensor, allowed: Tensor) -> Tensor:
    """Each row's fit on its allowed atoms, with a first derivative in y. It is NaN where y is not finite."""
    valid = y.isfinite().all(dim=1, keepdim=True)
    exact = torch.where(valid, y, 0).double()
    size, lengths = row_scales(exact.detach()), matrix.column_energies.double().sqrt()
    scales = torch.where(lengths > 0, 1 / lengths, 0)

    def fit(right: Tensor, free: Tensor, enough: float | None = None) -> Tensor:
        return conjugate_gradients(
            lambda z: matrix.adjoint(matrix(z * scales)) * scales * free, right * free, enough=enough
        )

    target = matrix.adjoint(exact / size) * scales
    with torch.no_grad():
        x, gradient = torch.zeros_like(target), target.clone()
        entering = allowed.clone()  # most of them will stay, so all are tried at first
        rows = torch.arange(len(x), device=x.device)
        for _ in range(_MOST_FITS):
            free = (x[rows] > 0) | entering[rows]
            step = fit(gradient[rows], free, _ROUNDING)
            moved, is_blocked = _advance(x[rows], step, free)
            # Clipping drops many atoms at once, but only the step to the first bound is sure to do good.
            both = torch.stack([moved, (x[rows] + step).relu()])
            gradients = target[rows] - matrix.adjoint(matrix(both * scales)) * scales
            gains = dot(both - x[rows], gradients + gradient[rows])
            clips = gains[1] > gains[0]
            x[rows], gradient[rows] = (torch.where(clips, each[1], each[0]) for each in (both, gradients))
            wanted = allowed[rows] & (gradient[rows] > 100 * _ROUNDING)
            entering[rows] = (x[rows] == 0) & torch.where(is_blocked, entering[rows] & (step > 0), wanted)
            rows = rows[is_blocked[:, 0] | entering[rows].any(dim=1)]
            if not len(rows):
                break
        x *= x > _ROUNDING
    support = x > 0
    x = with_derivative(x, target, lambda right: fit(right, support))
    return torch.where(valid, x * scales * size, torch.nan).to(y.dtype)


def _advance(x: Tensor, step: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """x moved along the step as far as it stays nonnegative, and whether it met a bound on the way."""
    blocking = free & (x + step < 0)
    reach = torch.where(blocking, x / -step, 1)
    length = reach.amin(dim=1, keepdim=True)
    return (x + length * step).relu() * ~(blocking & (reach <= length)), blocking.any(dim=1, keepdim=True)
