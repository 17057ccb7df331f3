"""Conjugate gradients on a batch. Derivatives cost one more solve, however many steps the first took."""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

Map: TypeAlias = Callable[[Tensor], Tensor]

_MOST_STEPS = 2000
_ROUNDINGS = 30  # the relative residual that is aimed at, in units of the dtype's own


def damped_inverse(gram: Map, right: Tensor, eps: Tensor | float, precondition: Map | None = None) -> Tensor:
    """(G + eps I)^-1 applied to each row, where `gram` applies a constant, positive semidefinite G."""
    damping = eps.detach() if isinstance(eps, Tensor) else eps

    def solve(rows: Tensor) -> Tensor:
        return conjugate_gradients(lambda z: gram(z) + damping * z, rows, precondition)

    z = solve(right)
    return with_derivative(z, right - eps * z, solve)


def with_derivative(solution: Tensor, defect: Tensor, solve: Map) -> Tensor:
    """The constant solution of a symmetric system, which moves by `solve` of any change in its defect."""
    return solution + _Correction.apply(defect, solve) if defect.requires_grad else solution


@torch.no_grad()
def conjugate_gradients(
    apply: Map, right: Tensor, precondition: Map | None = None, enough: float | None = None
) -> Tensor:
    """Each row's z with apply(z) = right, to rounding or until the residual's norm is small `enough`."""
    size = right.abs().amax(dim=1, keepdim=True).clamp(min=torch.finfo(right.dtype).tiny)
    residual = right / size
    goal = (_ROUNDINGS * torch.finfo(right.dtype).eps) ** 2 * dot(residual, residual)
    if enough is not None:
        goal = goal.maximum((enough / size) ** 2)
    z, direction, earlier = torch.zeros_like(right), torch.zeros_like(right), torch.ones_like(size)
    for _ in range(_MOST_STEPS):
        is_moving = dot(residual, residual) > goal
        if not is_moving.any():
            break
        descent = residual if precondition is None else precondition(residual)
        energy = dot(residual, descent)
        direction = descent + torch.where(is_moving, energy / earlier, 0) * direction
        image = apply(direction)
        curvature = dot(direction, image)
        step = torch.where(is_moving & (curvature > 0), energy / curvature, 0)
        z, residual, earlier = z + step * direction, residual - step * image, energy
    return z * size


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(dim=-1, keepdim=True)


class _Correction(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, defect: Tensor, solve: Map) -> Tensor:
        context.solve = solve
        return torch.zeros_like(defect)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.solve(gradient), None
