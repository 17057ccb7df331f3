"""NDRT, NDRTP, RHT and RHTP, unrolled."""

import sys
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn

from unrolled.core.checks import as_flag, as_sparsity
from unrolled.core.errors import InputError
from unrolled.core.methods import rules_of
from unrolled.core.stepsizes import as_schedule
from unrolled.nn.layers import NDRTLayer, NDRTPLayer, RHTLayer, RHTPLayer, ThresholdingLayer
from unrolled.nn.network import Network, register
from unrolled.nn.tuning import network_tuner

_CONSTANTS = ("stepsize", "eps", "width")


class ThresholdingNetwork(Network):
    """A stack of thresholding layers that share one A. `NDRT` describes the arguments."""

    has_stepsize_rules = True
    needs_entries = False
    layer_type: ClassVar[type[ThresholdingLayer]]
    default_depth: ClassVar[int] = 16

    def __init__(
        self,
        A: Any,
        k: int,
        *,
        depth: int | None = None,
        stepsize: Any = None,
        eps: Any = None,
        learnable: Any = False,
        momentum: bool = False,
        tied: bool = False,
        width: Any = None,
    ) -> None:
        depth = self.default_depth if depth is None else depth
        super().__init__(A, k, depth, learnable=learnable, momentum=momentum, tied=tied, width=width)
        k = as_sparsity(self.k, sys.maxsize, self.name)
        rules, nominal = rules_of(self.layer_type.method), self.matrix.nominal(k)
        schedule = rules.schedule(nominal.spectrum, k, stepsize, eps, network_tuner(self, nominal, k))
        self.arguments["stepsize"] = schedule.stepsizes.tolist()
        self.arguments["eps"] = schedule.eps.tolist() if rules.is_newton else None
        count = 1 if as_flag(tied, "tied") else self.depth
        columns = {name: _per_layer(self.arguments[name], name, count) for name in _CONSTANTS}
        for t in range(count):
            own = {name: values[t] for name, values in columns.items()}
            self.layers.append(self.layer_type(self.matrix, k, learnable=learnable, momentum=momentum, **own))

    def _run(self, y: Tensor, k: Tensor | None, layers: list[Any]) -> Iterator[Tensor]:
        x = previous = y.new_zeros(y.shape[0], self.matrix.shape[1])
        for t, layer in enumerate(layers, start=1):
            x, previous = layer(x, y, previous, k, final=t == len(layers)), x
            yield x

    def _constrain(self) -> None:
        """Keep the late layers from learning a width below 1.

        A narrow support steadies the first layers, but once x is close, one entry too few loses a true atom
        and tens of dB. The gradient sees only a smooth version of that cliff, and would settle on its edge.
        """
        for layer in self.layers[len(self.layers) // 2 :]:
            if isinstance(layer.log_width, nn.Parameter):
                layer.log_width.data.clamp_(min=0)

    def _rescale(self, energy_ratio: float) -> None:
        for layer in self.layers:
            assert isinstance(layer, ThresholdingLayer)
            layer.rescale(energy_ratio)


def _per_layer(given: Any, name: str, count: int) -> list[Any]:
    if given is None:
        return [None] * count
    values = as_schedule(given, name)
    if len(values) not in (1, count):
        raise InputError(
            f"{name} has {len(values)} values, but needs 1, or one for each of {count} untied layers."
        )
    return np.broadcast_to(values, count).tolist()


@register
class NDRT(ThresholdingNetwork):
    """Newton-direction ReLU thresholding, by Bian, Sun, Zhao, Zhou and Meng (2026), as a network.

    From x = 0, each layer steps towards the regularised least-squares fit, sets negative entries to zero
    (relu), and keeps the k largest (H_k). Untrained, it equals `unrolled.classic.ndrt`.

        x <- H_k(relu(x + stepsize (A'A + eps I)^-1 A' (y - A x)))

    Parameters
    ----------
    A : (m, n) array, tensor or operator
        The matrix of y = A x + e. It sets the dtype and device. An `nn.Parameter` is kept and gets its
        gradient, and anything else is a constant. An operator or a large sparse matrix is never made dense,
        and x and y then have the operator's shapes.
    k : int
        The most nonzeros x may have.
    depth : int, optional
        The number of layers. Default 16.
    stepsize : float, one float a layer, or str, optional
        Default: the paper's 2, which assumes columns of norm near one. A string names one of the rules in
        `unrolled.classic`, of which "trace" suits any units.
    eps : float or one float a layer, optional
        The regularisation. Default: the paper's 0.1, which a rule other than "paper" adapts to A.
    learnable : bool or list of str
        Make the constants parameters: all, or those named among "stepsize", "eps" and, if one is given,
        "width". They are learned through their logarithms, so they stay positive.
    momentum : bool
        Add a learned multiple of the last change in x to each step. It starts at zero.
    tied : bool
        Share one set of constants among all layers.
    width : float or one float a layer, optional
        Keep this many times k entries in every layer but the last.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(0, 30**-0.5, (30, 60))
    >>> network = unrolled.nn.NDRT(A, k=2, learnable=True)
    >>> x = network(2 * A[:, 7] + A[:, 40])
    >>> x.nonzero().flatten()
    tensor([ 7, 40])
    >>> network.schedule()["stepsize"][:3]
    [2.0, 2.0, 2.0]
    """

    name = "ndrt"
    layer_type = NDRTLayer


@register
class NDRTP(ThresholdingNetwork):
    """Newton-direction ReLU thresholding with a pursuit, by Bian et al. (2026), as a network.

    Each layer chooses k atoms as `NDRT` does, and fits y on them by nonnegative least squares, which is the
    pursuit. Untrained, it equals `unrolled.classic.ndrtp`. `NDRTPLayer` says what its gradients are.

    Parameters
    ----------
    A : (m, n) array, tensor or operator
        As in `NDRT`.
    k : int
        The most nonzeros x may have.
    depth : int, optional
        The number of layers. Default 8.
    stepsize : float, one float a layer, or the name of a rule, optional
        Default: the paper's ceil((1 + sqrt(n / m))^2).
    eps : float or one float a layer, optional
        The regularisation. Default: the paper's 0.5.
    learnable, momentum, tied
        As in `NDRT`.
    width : float or one float a layer, optional
        Keep this many times k entries in every layer but the last.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(0, 30**-0.5, (30, 60))
    >>> unrolled.nn.NDRTP(A, k=2)(2 * A[:, 7] + A[:, 40])[[7, 40]].round(decimals=2)
    tensor([2., 1.], dtype=torch.float64)
    """

    name = "ndrtp"
    layer_type = NDRTPLayer
    default_depth = 8
    gradient_free = True


@register
class RHT(ThresholdingNetwork):
    """ReLU-based hard thresholding, as Bian et al. (2026) run it: `NDRT` along the plain gradient.

        x <- H_k(relu(x + stepsize A' (y - A x)))

    Parameters
    ----------
    A : (m, n) array, tensor or operator
        As in `NDRT`.
    k : int
        The most nonzeros x may have.
    depth : int, optional
        The number of layers. Default 16.
    stepsize : float, one float a layer, or the name of a rule, optional
        Default: the paper's 0.6 - k / 2m.
    eps : None
        This method has none, and refuses a value.
    learnable, momentum, tied
        As in `NDRT`.
    width : float or one float a layer, optional
        Keep this many times k entries in every layer but the last.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(0, 30**-0.5, (30, 60))
    >>> unrolled.nn.RHT(A, k=2)(2 * A[:, 7] + A[:, 40]).nonzero().flatten()
    tensor([ 7, 40])
    """

    name = "rht"
    layer_type = RHTLayer


@register
class RHTP(ThresholdingNetwork):
    """ReLU-based hard thresholding with a pursuit, as Bian et al. (2026) run it.

    Each layer chooses k atoms as `RHT` does, and fits y on them by nonnegative least squares.

    Parameters
    ----------
    A : (m, n) array, tensor or operator
        As in `NDRT`.
    k : int
        The most nonzeros x may have.
    depth : int, optional
        The number of layers. Default 8.
    stepsize : float, one float a layer, or the name of a rule, optional
        Default: the paper's 1.6.
    eps : None
        This method has none, and refuses a value.
    learnable, momentum, tied
        As in `NDRT`.
    width : float or one float a layer, optional
        Keep this many times k entries in every layer but the last.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(0, 30**-0.5, (30, 60))
    >>> unrolled.nn.RHTP(A, k=2)(2 * A[:, 7] + A[:, 40])[[7, 40]].round(decimals=2)
    tensor([2., 1.], dtype=torch.float64)
    """

    name = "rhtp"
    layer_type = RHTPLayer
    default_depth = 8
    gradient_free = True
