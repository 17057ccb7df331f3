"""LISTA and ALISTA, the usual learned baselines, with a nonnegative threshold."""

import math
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from unrolled.core.checks import as_positive
from unrolled.core.errors import InputError
from unrolled.nn.constants import LayerConstants, add_value, learned_names
from unrolled.nn.functional import largest_mask, row_norms
from unrolled.nn.network import Network, register
from unrolled.nn.operators.conversion import as_torch_operator

# Adam moves every entry by about its rate, which would swamp a matrix that was not scaled down.
_MIXING_SCALE = 0.04
# Liu et al. trust 6 more entries in each layer, up to 65, at m = 250.
_SELECTION_LAYERS = 11


class _Shrinkage(Network):
    """Layers of x <- relu(x + stepsize (W'(y - A x) - penalty)), with the penalty relative to |y|."""

    def _add_layers(self, stepsize: float, penalty: float, decay: float, learned: set[str]) -> None:
        penalty, decay = as_positive(penalty, "penalty"), as_positive(decay, "decay")
        log_stepsize = math.log(as_positive(stepsize, "stepsize"))
        for t in range(self.depth):
            logs = {"stepsize": log_stepsize, "penalty": math.log(penalty) + t * math.log(decay)}
            self.layers.append(LayerConstants(logs, self.A, learned))

    def _weights(self) -> Tensor:
        """W, (m, n), scaled so that the plain iteration has stepsize 1."""
        raise NotImplementedError

    def _shrink(self, u: Tensor, threshold: Tensor, t: int) -> Tensor:
        return (u - threshold).relu()

    def _run(self, y: Tensor, k: Tensor | None, layers: list[Any]) -> Iterator[Tensor]:
        m, n = self.matrix.shape
        W, x = self._weights(), y.new_zeros(y.shape[0], n)
        # The size of an entry of W'y for a y that is unrelated to that column.
        crosstalk = row_norms(y) * row_norms((W if self.matrix.is_watched else W.detach()).T).T / math.sqrt(m)
        for t, layer in enumerate(layers, start=1):
            stepsize = layer.value("stepsize")
            u = x + stepsize * (y - self.matrix(x)) @ W
            x = self._shrink(u, stepsize * layer.value("penalty") * crosstalk, t)
            yield x * largest_mask(x, k) if k is not None and t == len(layers) else x


@register
class LISTA(_Shrinkage):
    """The learned iterative shrinkage-thresholding algorithm of Gregor and LeCun (2010), for x >= 0.

    Each layer takes a step, and lowers every entry by a threshold, though not below zero:

        x <- relu(x + stepsize (W'(y - A x) - penalty |y| |w| / sqrt(m)))

    Here |w| is the norm of each column of W. Untrained, W is A / |A|^2, which gives the plain algorithm,
    ISTA. The two matrices of the original are coupled as in Chen et al. (2018), and all layers share W as in
    Liu et al. (2019). It is learned as M A / |A|^2 with an m x m matrix M, so it serves this A alone. It has
    far to go in training, and needs a high learning rate, such as 0.2.

    Parameters
    ----------
    A : (m, n) array or tensor
        As in `NDRT`.
    k : int, optional
        Only cuts the output down to k nonzeros.
    depth : int
        The number of layers.
    learnable : bool or list of str
        Make the constants parameters: all, or those named among "stepsize", "penalty" and "weights" (M).
    stepsize : float
        That of every layer before training, in units of 1 / |A|^2.
    penalty : float
        That of the first layer before training.
    decay : float
        The factor from each layer's penalty to the next, before training.

    Examples
    --------
    >>> A = np.random.default_rng(0).standard_normal((30, 60))
    >>> network = unrolled.nn.LISTA(A, k=2, learnable=True)
    >>> network(2 * A[:, 7] + A[:, 40]).nonzero().flatten()
    tensor([ 7, 40])
    """

    name = "lista"
    citation = "Gregor and LeCun (2010)"
    transferable = False
    mixing: Tensor

    def __init__(
        self,
        A: Any,
        k: int | None = None,
        *,
        depth: int = 16,
        learnable: Any = False,
        stepsize: float = 1.0,
        penalty: float = 1.0,
        decay: float = 1.0,
    ) -> None:
        super().__init__(A, k, depth, learnable=learnable, stepsize=stepsize, penalty=penalty, decay=decay)
        learned = learned_names(learnable, ("stepsize", "penalty", "weights"))
        self._add_layers(stepsize, penalty, decay, learned)
        add_value(self, "mixing", torch.zeros(len(self.A), len(self.A)), self.A, "weights" in learned)

    def bind(self, A: Any) -> Self:
        """Copy the network. Its weights serve only the matrix that it was built on.

        Parameters
        ----------
        A : (m, n) array or tensor
            That same matrix, in any dtype or on any device. Any other is refused.

        Returns
        -------
        LISTA
            The copy.
        """
        other = as_torch_operator(A, needs_entries=True).A.to(self.A)
        if other.shape != self.A.shape or (other - self.A).abs().max() > 1e-6 * self.A.abs().max():
            raise InputError(
                "A is not the matrix that this LISTA was built on, and its weights serve no other. "
                "Train one on this matrix, or use ALISTA."
            )
        return super().bind(A)

    def _weights(self) -> Tensor:
        mixed = self.A + _MIXING_SCALE / math.sqrt(self.matrix.shape[0]) * self.matrix.adjoint(self.mixing)
        return mixed / self.matrix.squared_norm


@register
class ALISTA(_Shrinkage):
    """Analytic `LISTA` with support selection, by Liu, Chen, Wang and Yin (2019), for x >= 0.

    Its W is computed and not learned: that with the least sum of squares of W'A, given diag(W'A) = 1. The
    largest entries that pass the threshold are not shrunk. Train it from a good start and at a low rate, such
    as 0.002, since its gradient does not see entries jump in and out of that selection.

    Parameters
    ----------
    A : (m, n) array or tensor
        As in `NDRT`.
    k : int, optional
        Only cuts the output down to k nonzeros.
    depth : int
        The number of layers.
    learnable : bool or list of str
        Make the constants parameters: all, or those named among "stepsize" and "penalty".
    stepsize : float
        That of every layer before training. Lower it if n is many times m: 1 diverges at n = 8 m.
    penalty, decay
        As in `LISTA`.
    selection : float
        The number of entries that are not shrunk rises evenly over 11 layers to this share of m.

    Examples
    --------
    >>> A = np.random.default_rng(0).standard_normal((30, 60))
    >>> unrolled.nn.ALISTA(A)(2 * A[:, 7] + A[:, 40])[[7, 40]].round(decimals=2)
    tensor([2., 1.], dtype=torch.float64)
    """

    name = "alista"
    citation = "Liu, Chen, Wang and Yin (2019)"

    def __init__(
        self,
        A: Any,
        k: int | None = None,
        *,
        depth: int = 16,
        learnable: Any = False,
        stepsize: float = 1.0,
        penalty: float = 1.0,
        decay: float = 1.0,
        selection: float = 0.26,
    ) -> None:
        super().__init__(
            A,
            k,
            depth,
            learnable=learnable,
            stepsize=stepsize,
            penalty=penalty,
            decay=decay,
            selection=selection,
        )
        self.selection = as_positive(selection, "selection", or_zero=True)
        self._add_layers(stepsize, penalty, decay, learned_names(learnable, ("stepsize", "penalty")))

    def _weights(self) -> Tensor:
        # The usual cut, eps times the size, would drop most directions in half precision.
        cut = torch.finfo(self.A.dtype).eps * (max(self.matrix.shape) if self.A.itemsize >= 4 else 1)
        if self.matrix.is_watched:
            return _analytic_weights(self.A, cut)
        return self.matrix.derived(_analytic_weights, cut)

    def _shrink(self, u: Tensor, threshold: Tensor, t: int) -> Tensor:
        m, n = self.matrix.shape
        count = min(round(self.selection * m * min(t / _SELECTION_LAYERS, 1)), n)
        trusted = largest_mask(u, self.matrix.bounds(count, u.shape[0])) & (u > threshold)
        return torch.where(trusted, u, super()._shrink(u, threshold, t))


def _analytic_weights(A: Tensor, cut: float) -> Tensor:
    exact = A.cpu().double()
    W = torch.linalg.pinv(exact, rtol=cut).T * exact.any(dim=0)
    diagonal = (W * exact).sum(dim=0)
    return (W / torch.where(diagonal > 0, diagonal, 1)).to(A).contiguous()
