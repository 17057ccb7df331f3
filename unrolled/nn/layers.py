"""One iteration of NDRT, NDRTP, RHT or RHTP as a torch module."""

import math
import sys
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor, nn

from unrolled import classic  # noqa: F401  (it makes the records of the four methods)
from unrolled.core.checks import as_flag, as_positive, as_sparsity
from unrolled.core.errors import InputError
from unrolled.core.methods import rules_of
from unrolled.nn.capture import shape_of
from unrolled.nn.constants import add_value, learned_names
from unrolled.nn.derivatives import change, is_watched
from unrolled.nn.functional import largest_mask, pursue
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.operators.conversion import as_torch_operator

_GATE_SOFTNESS = 0.25


class ThresholdingLayer(nn.Module):
    """The step that the four iterations share. `NDRTLayer` describes the arguments."""

    method: ClassVar[str]
    matrix: Any
    log_stepsize: Tensor
    log_eps: Tensor | None
    log_width: Tensor | None
    momentum: Tensor | None

    def __init__(
        self,
        A: Any,
        k: int,
        *,
        stepsize: float | str | None = None,
        eps: float | None = None,
        learnable: Any = False,
        momentum: bool = False,
        width: float | None = None,
    ) -> None:
        super().__init__()
        if isinstance(A, TorchOperator):
            # Its owner has registered it. `functional_call` cannot restore a module that has several names.
            vars(self)["matrix"] = A
        else:
            self.matrix = as_torch_operator(A)
        self.k = as_sparsity(k, self.matrix.shape[1] if self.matrix.is_sized else sys.maxsize, self.method)
        rules = rules_of(self.method)
        schedule = rules.schedule(self.matrix.nominal(self.k).spectrum, self.k, stepsize, eps, _refuse_tuning)
        if schedule.length > 1:
            raise InputError("A single layer takes one stepsize and one eps, but a list was given.")
        values = {
            "stepsize": schedule.stepsizes[0],
            "eps": schedule.eps[0] if rules.is_newton else None,
            "width": None if width is None else as_positive(width, "width"),
        }
        learned = learned_names(learnable, [name for name, value in values.items() if value is not None])
        for name, value in values.items():
            if value is None:
                self.register_buffer(f"log_{name}", None)
            else:
                add_value(self, f"log_{name}", math.log(value), self.matrix.like, name in learned)
        if as_flag(momentum, "momentum"):
            add_value(self, "momentum", 0.0, self.matrix.like, learnable=True)
        else:
            self.register_buffer("momentum", None)

    def forward(
        self, x: Tensor, y: Tensor, previous: Tensor | None = None, k: Any = None, final: bool = False
    ) -> Tensor:
        """Take one step. Call it as `layer(x, y)`.

        Parameters
        ----------
        x : (n,) or (batch, n) tensor
            The estimate so far. Start from zeros.
        y : (m,) or (batch, m) tensor
            The measurements. For an operator, both have its shapes.
        previous : tensor, optional
            The estimate before x, for the momentum.
        k : int or (batch,) array, optional
            The most nonzeros, in place of the layer's own: one number, or one a signal.
        final : bool
            Ignore the width, so that the step returns at most k nonzeros.

        Returns
        -------
        Tensor
            The next estimate, in the shape of x.
        """
        return self.matrix.capturable(self._step)(x, y, previous, k, final)

    def _step(self, given: Tensor, y: Tensor, previous: Tensor | None, k: Any, final: bool) -> Tensor:
        matrix = self.matrix.sized_for(y)
        (y, shape), n = matrix.batch_of(y), matrix.shape[1]
        if shape_of(given) not in (None, shape or (y.shape[0], n), (y.shape[0], n)):
            raise InputError(f"x has shape {tuple(given.shape)}, but must be {shape or (y.shape[0], n)}.")
        x = given.reshape(-1, n)
        residual = y - matrix(x)
        direction = (
            matrix.adjoint(residual) if self.log_eps is None else matrix.newton(residual, self.log_eps.exp())
        )
        u = x + self.log_stepsize.exp() * direction
        if self.momentum is not None and previous is not None:
            u = u + self.momentum * (x - previous.reshape(-1, n))
        counts = matrix.bounds(self.k if k is None else k, y.shape[0])
        log_width = None if final else self.log_width
        if log_width is not None:
            counts = (counts * log_width.detach().exp().flatten()).round().clamp(max=n).long()
        return self._project(matrix, u, y, counts, log_width).reshape_as(given)

    def _project(self, matrix: Any, u: Tensor, y: Tensor, counts: Tensor, log_width: Tensor | None) -> Tensor:
        raise NotImplementedError

    def _needs_gradient(self, tensor: Tensor | None) -> bool:
        return self.training and tensor is not None and is_watched(tensor)

    def schedule(self) -> dict[str, float]:
        """This layer's constants, learned or not.

        Returns
        -------
        dict
            The value of "stepsize", and of "eps", "width" and "momentum" if the layer has them.
        """
        logs = {"stepsize": self.log_stepsize, "eps": self.log_eps, "width": self.log_width}
        values = {name: log.exp() for name, log in logs.items() if log is not None}
        if self.momentum is not None:
            values["momentum"] = self.momentum
        return {name: value.item() for name, value in values.items()}

    @torch.no_grad()
    def rescale(self, energy_ratio: float) -> None:
        """Adapt to a matrix whose squared column norms are `energy_ratio` times as large."""
        if self.log_eps is None:
            self.log_stepsize -= math.log(energy_ratio)
        else:
            self.log_eps += math.log(energy_ratio)


def _refuse_tuning(*_: Any) -> NoReturn:
    raise InputError("stepsize is 'tuned', which depends on the depth. Use it on a network, not a layer.")


def _soft_membership(u: Tensor, kept: Tensor, log_width: Tensor | None) -> Tensor:
    """Zeros, with the gradient of a sigmoid around the selection threshold. A wider support lowers it."""
    threshold = torch.where(kept & (u > 0), u, torch.inf).amin(dim=1, keepdim=True)
    usable = threshold.isfinite()
    ratio = u / torch.where(usable, threshold, 1)
    if log_width is not None:
        ratio = ratio * change(log_width).exp()
    gate = torch.sigmoid((ratio - 1) / _GATE_SOFTNESS) * usable
    return change(gate)


class _HardThreshold(ThresholdingLayer):
    def _project(self, matrix: Any, u: Tensor, y: Tensor, counts: Tensor, log_width: Tensor | None) -> Tensor:
        kept = largest_mask(u, counts)
        x = u.relu() * kept
        if self._needs_gradient(log_width):
            x = x + u.detach().relu() * _soft_membership(u.detach(), kept, log_width)
        return x


class _Pursuit(ThresholdingLayer):
    def _project(self, matrix: Any, u: Tensor, y: Tensor, counts: Tensor, log_width: Tensor | None) -> Tensor:
        x = pursue(matrix, y, u, counts)
        if any(self._needs_gradient(parameter) for parameter in self.parameters(recurse=False)):
            # u only picks the support, so the true gradient is zero. Pass one straight through instead:
            # a member is worth its value, and an outsider what it would get if it joined.
            energy = matrix.column_energies.clamp(min=torch.finfo(x.dtype).tiny)
            worth = torch.where(x > 0, x, matrix.adjoint(y - matrix(x)).relu() / energy).detach()
            x = x + worth * _soft_membership(u, largest_mask(u, counts), log_width)
        return x


class NDRTLayer(_HardThreshold):
    """One step of Newton-direction ReLU thresholding (Bian et al., 2026), for a model of your own.

        x <- H_k(relu(x + stepsize (A'A + eps I)^-1 A' (y - A x)))

    Here relu sets negative entries to zero, and H_k keeps the k largest. `NDRT` is a stack of these.

    Parameters
    ----------
    A : (m, n) array, tensor or operator
        The matrix of y = A x + e. It sets the dtype and device. An `nn.Parameter` is kept and gets its
        gradient, and anything else is a constant.
    k : int
        The most nonzeros x may have.
    stepsize : float or str, optional
        Default: the paper's 2. A string names one of the rules in `unrolled.classic`, other than "tuned".
    eps : float, optional
        The regularisation. Default: the paper's 0.1, which a rule other than "paper" adapts to A.
    learnable : bool or list of str
        Make the constants parameters: all, or those named among "stepsize", "eps" and a given "width".
    momentum : bool
        Add a learned multiple of x - previous to the step. It starts at zero.
    width : float, optional
        Keep this many times k entries.

    Examples
    --------
    >>> layer = unrolled.nn.NDRTLayer(torch.eye(3), k=1, stepsize=1, eps=1)
    >>> layer(torch.zeros(3), torch.tensor([1.0, -5.0, 2.0]))
    tensor([0., 0., 1.])
    """

    method = "ndrt"


class NDRTPLayer(_Pursuit):
    """One step of `NDRTP`: nonnegative least squares on the k atoms that `NDRTLayer` would keep.

    The constants only choose the atoms, so their true gradient is zero. A learnable layer in training mode
    therefore adds a straight-through gradient, which treats that choice as if it were smooth. The output is
    the same. After `.eval()` the gradients are the true ones, which reach y and A alone.

    Parameters
    ----------
    A, k
        As in `NDRTLayer`.
    stepsize : float or the name of a rule, optional
        Default: the paper's ceil((1 + sqrt(n / m))^2).
    eps : float, optional
        The regularisation. Default: the paper's 0.5.
    learnable, momentum
        As in `NDRTLayer`.
    width : float, optional
        Keep this many times k entries.

    Examples
    --------
    >>> unrolled.nn.NDRTPLayer(torch.eye(3), k=1)(torch.zeros(3), torch.tensor([1.0, -5.0, 2.0]))
    tensor([0., 0., 2.])
    """

    method = "ndrtp"


class RHTLayer(_HardThreshold):
    """One step of `RHT`, ReLU-based hard thresholding: `NDRTLayer` along the gradient A' (y - A x).

    Parameters
    ----------
    A, k
        As in `NDRTLayer`.
    stepsize : float or the name of a rule, optional
        Default: 0.6 - k / 2m, as in Bian et al. (2026).
    eps : None
        This method has none, and refuses a value.
    learnable, momentum
        As in `NDRTLayer`.
    width : float, optional
        Keep this many times k entries.

    Examples
    --------
    >>> layer = unrolled.nn.RHTLayer(torch.eye(3), k=1, stepsize=0.5)
    >>> layer(torch.zeros(3), torch.tensor([1.0, -5.0, 2.0]))
    tensor([0., 0., 1.])
    """

    method = "rht"


class RHTPLayer(_Pursuit):
    """One step of `RHTP`: nonnegative least squares on the k atoms that `RHTLayer` would keep.

    Its gradients are like those of `NDRTPLayer`.

    Parameters
    ----------
    A, k
        As in `NDRTLayer`.
    stepsize : float or the name of a rule, optional
        Default: 1.6, as in Bian et al. (2026).
    eps : None
        This method has none, and refuses a value.
    learnable, momentum
        As in `NDRTLayer`.
    width : float, optional
        Keep this many times k entries.

    Examples
    --------
    >>> unrolled.nn.RHTPLayer(torch.eye(3), k=1)(torch.zeros(3), torch.tensor([1.0, -5.0, 2.0]))
    tensor([0., 0., 2.])
    """

    method = "rhtp"
