"""NDRT's Newton direction around a threshold with a memory, for atoms that overlap their neighbours."""

import math
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.core.checks import as_count, as_flag
from unrolled.core.errors import InputError, option
from unrolled.nn.constants import LayerConstants, add_value
from unrolled.nn.network import check_full_precision, last, register
from unrolled.nn.networks.estimator import Estimate, Estimator, Measured
from unrolled.nn.networks.scene import Scene, compressed
from unrolled.nn.operators.convolution import Convolved
from unrolled.nn.operators.grid import OnGrid
from unrolled.nn.thresholds.neighbours import as_shape
from unrolled.nn.thresholds.stack import build_stack, run_stack

RECURRENT_DEPTH = 5
# The two eps are shares of the mean of A A'. The first gives the step, and the threshold sees both.
_LOGS = {"stepsize": 0.0, "eps": math.log(0.1), "coarse_eps": 0.0}
# By the number of axes.
_KERNELS = {1: (1, 5), 2: (3, 3), 3: (3, 3, 3)}
_DILATIONS = {1: (1, 3, 6), 2: (1, 1, 1), 3: (1, 1, 1)}
_SHARPNESS = 4.0  # of the bend at zero, per deviation of the noise
_FAINT = 0.05  # an entry below so many deviations of the noise is returned as zero


@register
class RecurrentThresholding(Estimator):
    """A network for a blur, an echo or a decay. `unrolled.fit` trains one.

    Each layer takes the step of `NDRT`, and a few convolutions f, which all layers share, then correct it. As
    in the recurrent inference machines of Putzky and Welling (2017), f keeps a memory h. From x = 0:

        r <- y - background - A x
        d <- (A'A + eps I)^-1 A' r, for two values of eps
        gate, shift, lift, h <- f(x, d, r, y, h)
        x <- 2 sigmoid(gate) softplus(x + stepsize d + shift)
        background <- background + lift, smoothed, if the background is fitted

    No weight is tied to a position, so on a `Convolution` it serves signals of any size. It measures all in
    units of each signal's noise, and so ignores the units of y, unless those are counts.

    Parameters
    ----------
    A : Convolution, or any A of `solve`
        For another A than a convolution, x is a line unless `shape` or A says otherwise.
    k : int, optional
        Only cuts the output down to k nonzeros.
    shape : int, or one to three of them, optional
        How x is laid out, if A does not say.
    depth : int
        The number of layers.
    channels : int
        The number of channels between the convolutions. The memory has half as many.
    loss : str
        The kind of noise, as in `solve`.
    background : number, array, "constant" or "smooth", optional
        As in `solve`, which takes it as its default.
    search_dtype : str, optional
        The precision of the layers, as in `LearnedThresholding`.
    learnable : bool
        Whether training may change the weights.

    Examples
    --------
    >>> decay = unrolled.operators.Convolution(0.8 ** np.arange(20), centre=0)
    >>> network = unrolled.nn.RecurrentThresholding(decay, background="smooth")
    >>> network(np.ones((3, 500))).shape
    torch.Size([3, 500])
    """

    name = "recurrent_threshold"
    citation = "after Putzky and Welling (2017)"
    _needs_given_problem = True

    def __init__(
        self,
        A: Any,
        k: int | None = None,
        *,
        shape: Any = None,
        depth: int = RECURRENT_DEPTH,
        channels: int = 32,
        loss: str = "l2",
        background: Any = None,
        search_dtype: str | None = None,
        learnable: bool = True,
    ) -> None:
        super().__init__(
            A,
            k,
            depth,
            loss,
            background,
            shape=shape,
            channels=channels,
            search_dtype=search_dtype,
            learnable=learnable,
        )
        matrix, channels = self.matrix, as_count(channels, "channels", minimum=2)
        self.shape = None
        if not isinstance(matrix, Convolved):
            self.shape = as_shape(matrix.layout.x_shape if shape is None else shape, matrix.shape[1])
        grid = self._grid()
        axes, (parts, phases), memory = len(grid.grid), grid.channels, channels // 2
        lifts = parts if self._fitted_kind and self.shape is None else 0
        self._outputs_split = [phases, phases, lifts, memory]
        self.convolutions: Any = build_stack(
            [phases + 2 + 2 * parts + memory, *[channels] * 3, sum(self._outputs_split)],
            [*[_KERNELS[axes]] * 3, (1,) * len(_KERNELS[axes])],
            [*_DILATIONS[axes], 1],
        ).to(matrix.like.device, self._search_dtype(search_dtype))
        for _ in range(self.depth):
            layer = LayerConstants(_LOGS, next(self.convolutions.parameters()), _LOGS)
            add_value(
                layer, "cue", torch.zeros(memory, *[1] * axes), layer.value("eps"), True
            )  # which layer it is
            self.layers.append(layer)
        self.requires_grad_(as_flag(learnable, "learnable"))

    def bind(self, A: Any) -> Self:
        """Move the network to another A of the same kind.

        Parameters
        ----------
        A : Convolution, or any A of `solve`
            It may differ in units and in size. Its atoms should have about the shape that the network knows.

        Returns
        -------
        RecurrentThresholding
            A copy with the same weights.
        """
        bound = type(self)(A, self.k, **self.arguments)
        if bound._kind() != self._kind():
            raise InputError(
                f"This network learned on {self._kind()}, but A is {bound._kind()}. Pass the A that it "
                "learned on, or fit another network."
            )
        bound.convolutions.load_state_dict(self.convolutions.state_dict())
        bound.layers.load_state_dict(self.layers.state_dict())
        bound.metadata = self.metadata
        bound.matrix.inherit(self.matrix)
        return bound.train(self.training)

    def _kind(self) -> str:
        axes = len(self._grid().grid)
        if self.shape is not None:
            return f"a matrix for an x of {axes} axes"
        kernel = "complex" if self.matrix.layout.is_complex else "real"
        return (
            f"a Convolution with a {kernel} kernel of {axes} axes and "
            f"{option('upsample', self.matrix.upsample)}"
        )

    def _grid(self) -> Any:
        return self.matrix if self.shape is None else OnGrid(self.matrix, self.shape)

    def training_estimates(self, y: Any, k: Any, depth: int | None, generator: torch.Generator) -> Tensor:
        scene = Scene(self, self._measured(self.matrix.signals(y)))
        return scene.in_units(last(self._steps(scene, self._unrolled(depth)))[0])

    def _estimates(self, measured: Measured, k: Tensor | None, layers: list[Any]) -> Iterator[Estimate]:
        scene = Scene(self, measured)
        for t, (x, level) in enumerate(self._steps(scene, layers), start=1):
            yield (
                Estimate(scene.in_units(x)) if t < len(layers) else scene.estimate(x * (x > _FAINT), level, k)
            )

    def _steps(self, scene: Scene, layers: list[Any]) -> Iterator[tuple[Tensor, Tensor]]:
        """Each layer's x and background, as planes in the scene's units."""
        check_full_precision(self, self.matrix.like.dtype, scene.y.dtype)
        grid, level, count = scene.grid, scene.level, scene.y.shape[0]
        x, memory = (scene.y.new_zeros(count, self._outputs_split[i], *grid.grid) for i in (0, -1))
        for t, layer in enumerate(layers):
            fitted = scene.fitted(x) if t else 0 * scene.y
            residual = scene.residual(fitted, level)
            step, views = scene.directions(
                residual, torch.stack([layer.value("eps"), layer.value("coarse_eps")])
            )
            seen = [views, grid.shown(scene.whitened(residual, fitted, level)), grid.shown(residual + fitted)]
            features = torch.cat([x.log1p(), compressed(torch.cat(seen, dim=1)), memory + layer.cue], dim=1)
            gate, shift, lift, news = run_stack(self.convolutions, features).split(self._outputs_split, dim=1)
            u = x + layer.value("stepsize") * step + shift
            x, memory = 2 * torch.sigmoid(gate) * functional.softplus(u, _SHARPNESS), memory + news
            level = level if scene.floor is None else level + scene.floor.smoothed(lift)
            yield x, level
