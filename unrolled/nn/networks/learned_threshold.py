"""NDRT's Newton direction around a threshold that is learned."""

import copy
import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple, Self, TypeAlias

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unrolled.core.checks import as_flag, as_positive
from unrolled.core.errors import InputError, option
from unrolled.losses import LOSSES
from unrolled.nn.capture import is_capturing, on_rows
from unrolled.nn.constants import LayerConstants
from unrolled.nn.exact_fit import ExactFit
from unrolled.nn.functional import row_norms, row_scales
from unrolled.nn.group_fit import GroupFit
from unrolled.nn.krylov import KrylovFrame
from unrolled.nn.network import check_full_precision, last, register
from unrolled.nn.networks.estimator import Estimate, Estimator, Measured, cut_to_k
from unrolled.nn.newton import NewtonFrame, Readings, unit_factors
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.thresholds.atoms import AtomThreshold
from unrolled.nn.thresholds.contract import (
    build_threshold,
    describe_threshold,
    estimate_with_slope,
    random_signs,
)
from unrolled.nn.thresholds.groups import GroupThreshold
from unrolled.nn.thresholds.neighbours import NeighbourThreshold, as_shape

# A step of training follows the gradient through this many layers, whatever the depth.
TRAINED_LAYERS = 8
_LATEST_START = 24

_LOGS = {"stepsize": 0.0, "noise": 0.0, "onsager": 0.0, "memory": math.log(0.18)}
# Where A reads smooth patterns in full and others hardly, an unbiased step overshoots along the former.
_CAUTIOUS_LOGS = _LOGS | {"noise": math.log(0.4), "memory": 0.0, "leverage": math.log(0.4)}
_MOST_KEPT = 2**18  # past so many entries in a batch, a threshold's activations are computed again, not kept
_LARGEST_SLOPE = 0.9
# An entry below this share of the remaining error is set to zero, which adds next to nothing to that error.
_FAINT = 0.2
_FAINTEST_COLUMN = 1e-6
# An exact fit is tried when sigma falls below this share of x, and again whenever it has halved.
_FIRST_TRY = 0.1
_STILL_FALLING = 0.99  # sigma, from one layer to the next
# A move is measured against no more than this share of x, since a trained network may overstate sigma.
_LARGEST_SIGMA = 0.04

Frame: TypeAlias = NewtonFrame | KrylovFrame


class Step(NamedTuple):
    """One layer's estimate for unit columns and scaled readings, the next layer's start, and its `View`."""

    x: Tensor
    point: Tensor
    u: Tensor
    sigma: Tensor
    error: Tensor
    weights: Tensor


@register
class LearnedThresholding(Estimator):
    """A network that learns what the signals look like. `unrolled.fit` trains one.

    It is `VAMP` with the step of `NDRT`, around a threshold that is a module of its own, after Metzler,
    Mousavi and Baraniuk (2017). From p = 0, each layer computes:

        u <- p + stepsize (A'A + eps I)^-1 A' (y - A p), scaled so that it is x plus noise of deviation sigma
        x <- threshold(u, sigma)
        p <- (x - a u) / (1 - a), where a is the mean of dx/du, averaged with `memory` parts of the last p

    All layers share their weights, and find eps and sigma from each signal's residual. So the network needs
    neither k nor the noise level, ignores the units of A and y, and moves to any A with n columns,
    or with any number if no weight is tied to a position. The step comes from the SVD of a dense A, and
    otherwise, or under another loss than least squares, from a few steps of conjugate gradients.

    Parameters
    ----------
    A : any A of `solve`
        As in `NDRT`.
    k : int, optional
        Only cuts the output down to k nonzeros.
    threshold : torch.nn.Module, str or dict, optional
        Called as `threshold(u, sigma)` with two (batch, n) tensors, in units where x has a mean square near
        one. It returns x, whose negative entries become zero, or the pair of x and each entry's dx/du, which
        saves a second call. A module of one argument is given u / sigma, and its answer is multiplied by
        sigma. A class that was passed to `register_threshold` may also be given by name, or as a dict of
        "name" and its arguments.
    shape : int, or one to three of them, optional
        In place of `threshold`: a `NeighbourThreshold` of this shape. With neither, an `AtomThreshold`.
    depth : int
        The number of layers.
    pursuit : bool
        End with nonnegative least squares on the likeliest atoms, and return that where it fits y exactly.
    unit_columns : bool
        Show the threshold each entry times the norm of its column. That suits signals in which a weak
        column gets a large coefficient.
    search_dtype : str, optional
        The precision of the layers, "float32" or "float64". Default: A's, which the output always has.
    learnable : bool
        Whether training may change the threshold and the four constants: "stepsize", "memory", and the
        factors "noise" on sigma and "onsager" on a.
    tol : float, optional
        Stop each signal once the pursuit fits it exactly, or once sigma has ceased to fall and a layer moves
        x by less than this share of sigma, and of 4% of x. `unrolled.fit` sets 0.1. Default: run every layer.
    cautious : bool
        Take shorter steps, with a fifth constant: the least "leverage" by which a step is divided. That suits
        projections and Fourier samples, which read the smooth part of an image in full.
    loss : str
        The kind of noise, as in `solve`.
    background : number, array, "constant" or "smooth", optional
        As in `solve`, which takes it as its default.

    Examples
    --------
    >>> A = np.random.default_rng(0).standard_normal((30, 60))
    >>> network = unrolled.nn.LearnedThresholding(A, shape=(6, 10), depth=8)
    >>> network(2 * A[:, 7] + A[:, 40]).nonzero().flatten()
    tensor([ 7, 40])
    """

    name = "learned_threshold"
    citation = "after Metzler, Mousavi and Baraniuk (2017), and Rangan, Schniter and Fletcher (2019)"
    tol: float | None = None  # for a pickle from before it was an argument

    def __init__(
        self,
        A: Any,
        k: int | None = None,
        *,
        threshold: Any = None,
        shape: Any = None,
        depth: int = 40,
        pursuit: bool = True,
        unit_columns: bool = False,
        search_dtype: str | None = None,
        learnable: bool = True,
        tol: float | None = None,
        cautious: bool = False,
        loss: str = "l2",
        background: Any = None,
    ) -> None:
        self.pursuit, self.unit_columns = as_flag(pursuit, "pursuit"), as_flag(unit_columns, "unit_columns")
        self.tol = None if tol is None else as_positive(tol, "tol", or_zero=True)
        flags = {"pursuit": self.pursuit, "unit_columns": self.unit_columns}
        flags |= {"cautious": True} if as_flag(cautious, "cautious") else {}
        super().__init__(
            A, k, depth, loss, background, **flags, search_dtype=search_dtype, learnable=learnable
        )
        like, logs = self.matrix.like, _CAUTIOUS_LOGS if cautious else _LOGS
        dtype = self._search_dtype(search_dtype)
        self.threshold = _as_threshold(threshold, shape, self.matrix).to(like.device, dtype)
        learned = logs if as_flag(learnable, "learnable") else {}
        self.layers.append(LayerConstants(logs, like.new_zeros((), dtype=dtype), learned))
        if not learnable:
            self.threshold.requires_grad_(False)

    def bind(self, A: Any) -> Self:
        """Move the network to another matrix.

        Parameters
        ----------
        A : any A of `solve`
            It may have any number of rows and any units. It needs as many columns, unless the threshold is a
            `NeighbourThreshold` without weights by position.

        Returns
        -------
        LearnedThresholding
            A copy with the same threshold and constants.
        """
        bound = type(self)(A, self.k, threshold=copy.deepcopy(self.threshold), **self._present_arguments())
        bound.layers.load_state_dict(self.layers.state_dict())
        bound.metadata = self.metadata
        bound.matrix.inherit(self.matrix)
        return bound.train(self.training)

    def stored_arguments(self) -> dict[str, Any]:
        return (
            self._present_arguments()
            | super().stored_arguments()
            | {"pursuit": self.pursuit, "threshold": describe_threshold(self.threshold)}
        )

    def training_estimates(self, y: Any, k: Any, depth: int | None, generator: torch.Generator) -> Tensor:
        frame = self._frame()
        readings = self._read(frame, self._measured(self.matrix.signals(y)))
        steps = self._stretch(frame, readings, depth, generator)
        return torch.stack([_in_units(step.x, frame, readings) for step in steps])

    def _present_arguments(self) -> dict[str, Any]:
        """With the two that may be set later. A subclass need not know of `tol` unless it is set."""
        return self.arguments | {"pursuit": self.pursuit} | ({} if self.tol is None else {"tol": self.tol})

    def _sized_for(self, y: Any) -> Self:
        sized = super()._sized_for(y)
        if sized is not self:
            sized.threshold = _as_threshold(self.threshold, None, sized.matrix)
        return sized

    def _frame(self, has_weights: bool = False) -> Frame:
        dtype, matrix = self._unrolled(1)[0].log_noise.dtype, self.matrix
        check_full_precision(self, dtype, matrix.like.dtype)
        if has_weights or self._fitted_kind or self.loss != "l2" or not matrix.is_dense:
            return KrylovFrame(matrix, dtype, LOSSES[self.loss], self._fitted_kind)
        frame = matrix.derived(NewtonFrame, dtype)
        return frame.following(self.A, matrix.derived(unit_factors)) if matrix.is_watched else frame

    def _read(self, frame: Frame, measured: Measured, visible: Tensor | None = None) -> Readings:
        y, known, weights = measured
        factors = [each for each in (visible, weights) if each is not None]
        if LOSSES[self.loss].is_for_counts:  # a count stands in for its own variance
            factors.append(1 / (y.relu() + 1))
        return frame.read(y if known is None else y - known, reduce(torch.mul, factors) if factors else None)

    def _estimates(self, measured: Measured, k: Tensor | None, layers: list[Any]) -> Iterator[Estimate]:
        frame, y = self._frame(measured.weights is not None), measured.y
        readings, y = self._read(frame, measured), y if measured.known is None else y - measured.known
        fit = ExactFit(self.matrix, frame, y) if self.pursuit and isinstance(frame, NewtonFrame) else None
        if self.tol is None:
            steps = self._steps(frame, readings, layers)
        else:
            steps = self._settling(frame, readings, layers, fit, self.tol)
        for t, step in enumerate(steps, start=1):
            if t < len(layers):
                yield Estimate(_in_units(step.x, frame, readings))
        x = self._finish(frame, readings, step, fit, k)
        residual = y - self.matrix(x)
        level = frame.background(readings.visible, residual) if isinstance(frame, KrylovFrame) else 0 * y
        # The doubts are the error that the last layer started from, and the share of y that is left.
        left = row_norms((residual - level) * (1 if measured.weights is None else measured.weights > 0))
        yield Estimate(x, torch.cat([step.error.to(x), left / row_scales(y - level)], dim=1))

    def _stretch(
        self, frame: Frame, readings: Readings, depth: int | None, generator: torch.Generator
    ) -> list[Step]:
        """The layers to score. In training, half the time the first few and else some from further on."""
        layers = self._unrolled(depth)
        if not self.training:
            return [last(self._steps(frame, readings, layers))]
        latest = min(max(len(layers) - TRAINED_LAYERS, 0), _LATEST_START)
        start = max(int(torch.randint(-latest, latest + 1, (), generator=generator)), 0)
        steps = self._steps(frame, readings, layers[: start + TRAINED_LAYERS], holds_eps=True)
        with torch.no_grad():
            for _ in range(start):
                next(steps)
        return list(steps)

    def _steps(
        self, frame: Frame, readings: Readings, layers: list[Any], holds_eps: bool = False
    ) -> Iterator[Step]:
        point = None
        for layer in layers:
            step = self._step(frame, readings, point, layer, holds_eps)
            point = step.point
            yield step

    def _settling(
        self, frame: Frame, readings: Readings, layers: list[Any], fit: ExactFit | None, tol: float
    ) -> Iterator[Step]:
        """`_steps`, in which a signal stands still once it has settled or has been fitted exactly."""
        step = self._step(frame, readings, None, layers[0])
        noise = step.sigma.mean(dim=1)
        is_moving, next_try = torch.ones_like(noise, dtype=torch.bool), torch.full_like(noise, _FIRST_TRY)
        yield step
        for layer in layers[1:]:

            def advance(point: Tensor, *rows: Tensor, layer: Any = layer) -> Step:
                return self._step(frame, Readings(*rows), point, layer)

            before, step = step, Step(*on_rows(is_moving, advance, (step.point, *readings), step))
            if is_capturing() or step.x is not before.x:
                earlier, noise = noise, step.sigma.mean(dim=1)
                move = (step.x - before.x).square().mean(dim=1).sqrt()
                is_large = move > tol * noise.clamp(max=_LARGEST_SIGMA)
                is_moving = is_moving & (is_large | (noise < _STILL_FALLING * earlier))
            # In a graph this would save nothing, and the last layer finds the same fit.
            if fit is not None and not is_capturing() and (is_due := is_moving & (noise < next_try)).any():
                fit.try_narrow(*_ranking(step, fit.y), is_due)
                is_moving, next_try = is_moving & ~fit.is_exact, torch.where(is_due, noise / 2, next_try)
            yield step

    def _step(
        self,
        frame: Frame,
        readings: Readings,
        point: Tensor | None,
        layer: Any,
        holds_eps: bool = False,
    ) -> Step:
        """One layer, from the point that the last one left, or else from zero."""
        values = readings.values
        start = values.new_zeros(values.shape[0], self.matrix.shape[1]) if point is None else point
        least = layer.value("leverage") if "leverage" in layer.names else 0.0
        view, units = (
            frame.view(readings, start, layer.value("stepsize"), holds_eps, least),
            self._units(frame),
        )
        signs = self.matrix.derived(random_signs) if self.matrix.is_dense else None
        inputs = (self.threshold, view.u / units, layer.value("noise") * view.sigma / units, signs)
        if torch.is_grad_enabled() and not is_capturing() and start.numel() > _MOST_KEPT:
            x, slope = checkpoint(estimate_with_slope, *inputs, use_reentrant=False)
        else:
            x, slope = estimate_with_slope(*inputs)
        x, slope = x * units, (layer.value("onsager") * slope).clamp(0, _LARGEST_SLOPE)
        # Taking out what x owes to u (the Onsager correction) keeps the next view's noise independent.
        news = (x - slope * view.u) / (1 - slope)
        point = news if point is None else torch.lerp(point, news, 1 / (1 + layer.value("memory")))
        return Step(x, point, *view)

    def _units(self, frame: Frame) -> Tensor:
        """What one unit of the threshold's x is, as a coefficient of each unit column."""
        norms = frame.column_norms
        norms = (norms > 0).to(norms) if self.unit_columns else norms
        relative = norms / row_scales(norms) * math.sqrt(self.matrix.shape[1])
        return relative.clamp(min=_FAINTEST_COLUMN).to(frame.dtype)

    def _finish(
        self, frame: Frame, readings: Readings, step: Step, fit: ExactFit | None, k: Tensor | None
    ) -> Tensor:
        is_clear = step.x > _FAINT * step.error * self._units(frame).clamp(max=1)
        x = _in_units(step.x * is_clear, frame, readings)
        if fit is not None:
            fit.try_all(*_ranking(step, x))
            if isinstance(self.threshold, GroupThreshold):
                x = GroupFit(self.matrix, self.threshold.groups, fit.y).improved(x)
            x = torch.where(fit.is_exact[:, None], fit.cleaned(), x)
        return cut_to_k(x, x * frame.column_norms, k)


def hidden_readings(
    network: LearnedThresholding, y: Tensor, share: float, generator: torch.Generator, depth: int | None
) -> tuple[Tensor, Tensor]:
    """Hide a share of each signal's readings. Returns the network's predictions of them, and their values.

    Both are (layers, batch, hidden): for a stretch of layers in training mode, and otherwise for the last.
    They are weighted by their precision, in units where x has a mean square near one.
    """
    frame = network._frame()
    count = max(round(share * frame.rank), 1)
    hidden = (torch.rand(len(y), frame.rank, generator=generator).argsort(dim=1) < count).to(
        network.matrix.like.device
    )
    readings = network._read(frame, network._measured(network.matrix.signals(y)), ~hidden)
    steps = network._stretch(frame, readings, depth, generator)
    # Noisy readings count less. With a geometric mean of one, the weights favour no eps over another.
    weights = torch.stack([step.weights[hidden].reshape(-1, count) for step in steps])
    scales = (weights / weights.log().mean(dim=-1, keepdim=True).exp()).sqrt()
    predicted = torch.stack([frame.predicted(readings, step.x)[hidden].reshape(-1, count) for step in steps])
    return scales * predicted, scales * readings.values[hidden].reshape(-1, count)


def _in_units(x: Tensor, frame: Frame, readings: Readings) -> Tensor:
    norms = frame.column_norms
    return x.to(norms) * (readings.size / torch.where(norms > 0, norms, torch.inf))


def _ranking(step: Step, like: Tensor) -> tuple[Tensor, Tensor]:
    """How likely each atom is, and how many each signal has. Where a threshold gives zeros, u ranks them."""
    scores = step.x + torch.finfo(step.x.dtype).eps * step.error * torch.sigmoid(step.u / step.sigma)
    return scores.to(like), (step.x > step.sigma).sum(dim=1)


def _as_threshold(threshold: Any, shape: Any, matrix: TorchOperator) -> nn.Module:
    n = matrix.shape[1]
    if threshold is None:
        return AtomThreshold(n) if shape is None else NeighbourThreshold(as_shape(shape, n))
    if shape is not None:
        raise InputError(f"{option('shape')} chooses a threshold, but one was given too. Leave one out.")
    module = threshold if isinstance(threshold, nn.Module) else build_threshold(threshold)
    if isinstance(module, NeighbourThreshold) and not module.by_position:
        return module._on_shape(_shape_like(module.shape, matrix))
    if isinstance(module, AtomThreshold) and module.n != n:
        raise InputError(f"A has {n} columns, but the threshold was made for {module.n}. They must agree.")
    return module


def _shape_like(shape: tuple[int, ...], matrix: TorchOperator) -> tuple[int, ...]:
    """The shape that A gives x, or else one with the same proportions."""
    n, axes = matrix.shape[1], sum(length > 1 for length in shape) or 1
    if len(matrix.layout.x_shape) > 1:
        return matrix.layout.x_shape
    factor = (n / math.prod(shape)) ** (1 / axes)
    scaled = tuple(round(factor * length) if length > 1 else 1 for length in shape)
    if math.prod(scaled) != n:
        raise InputError(
            f"A has {n} columns, but the threshold was made for {math.prod(shape)}, and no x of that size "
            f"has the proportions of {shape}. Give A as unrolled.operators.Linear, with the shape of x."
        )
    return scaled
