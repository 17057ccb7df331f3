"""Selection and NNLS in pure torch, for devices that the compiled kernels do not reach."""

import torch
from torch import Tensor


def largest_mask(scores: Tensor, counts: Tensor) -> Tensor:
    """For each row, True on the `counts` largest entries of relu(scores). Ties go to the lowest index."""
    order = torch.sort(scores.relu(), dim=1, descending=True, stable=True).indices
    is_early = torch.arange(scores.shape[1], device=scores.device) < counts[:, None]
    return torch.zeros_like(is_early).scatter(1, order, is_early)


def factor_free(A: Tensor, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Batched QR of each signal's free columns: the rows of Q that belong to A, R, and the columns' indices.

    Short supports are padded with unit vectors on extra rows, which keeps every R invertible.
    """
    width = max(int(free.sum(dim=1).max()), 1)
    order = torch.sort(free.to(torch.uint8), dim=1, descending=True, stable=True).indices[:, :width]
    is_real = free.gather(1, order).to(A.dtype)
    columns = A.T[order].mT * is_real[:, None, :]
    Q, R = torch.linalg.qr(torch.cat([columns, torch.diag_embed(1 - is_real)], dim=1))
    return Q[:, : len(A)], R, order


def _least_squares(A: Tensor, y: Tensor, free: Tensor) -> Tensor:
    Q, R, order = factor_free(A, free)
    values = torch.linalg.solve_triangular(R, Q.mT @ y[:, :, None], upper=True)[:, :, 0]
    return torch.zeros_like(free, dtype=A.dtype).scatter(1, order, values) * free


def nnls(A: Tensor, y: Tensor, allowed: Tensor) -> Tensor:
    """Lawson and Hanson's method on the allowed columns, in lockstep. Columns and y have unit norm."""
    tolerance = 16 * torch.finfo(A.dtype).eps
    x, free = torch.zeros_like(allowed, dtype=A.dtype), torch.zeros_like(allowed)
    allowed = allowed.clone()
    for _ in range(10 * A.shape[1]):
        steepest, atom = ((y - x @ A.T) @ A).masked_fill(free | ~allowed, 0).max(dim=1, keepdim=True)
        grows = (steepest > tolerance) & (free.sum(dim=1, keepdim=True) < len(A))
        if not grows.any():
            return x
        entering = torch.zeros_like(free).scatter(1, atom, grows)
        target = _least_squares(A, y, free | entering)
        allowed &= ~(entering & ~(target > 0))  # only rounding can refuse an entering atom
        free |= entering
        while (negative := free & ~(target > 0)).any():
            reach = torch.where(negative, (x / (x - target)).nan_to_num(0), 1)
            length = reach.min(dim=1, keepdim=True).values
            free &= ~(negative & (reach <= length))
            x = torch.where(length > 0, x + length * (target - x), x) * free
            target = _least_squares(A, y, free)
        x = target
    raise RuntimeError("NNLS cycled on this device. Use float64, or move A and y to the CPU.")
