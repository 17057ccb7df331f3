"""What training lowers, for any network: with or without the true x, and with or without a gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor
from torch.func import functional_call

from unrolled.core.errors import InputError
from unrolled.core.metrics import ROUNDING_DB
from unrolled.nn.derivatives import change
from unrolled.nn.network import Network, on_matrix
from unrolled.nn.operators.rows import OnRows

Measure: TypeAlias = Callable[[Tensor, Tensor], Tensor]  # of an estimate and the truth
F = TypeVar("F", bound=Measure)

# More would give a steadier gradient, but for a harder problem than the real one.
HIDDEN_SHARE = 0.06
_FLOOR = 10 ** (ROUNDING_DB / 10)  # so that rounding does not steer the training
_SPREAD = 0.15
_PAIRS = 2


def squared_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """Each signal's squared relative error."""
    peak = truth.abs().amax(dim=-1, keepdim=True)
    peak = torch.where(peak > 0, peak, 1)
    energy = (truth / peak).square().sum(dim=-1).clamp(min=1)
    return ((estimate - truth) / peak).square().sum(dim=-1) / energy


def absolute_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """Each signal's relative error in the 1-norm."""
    size = truth.abs().sum(dim=-1)
    return (estimate - truth).abs().sum(dim=-1) / torch.where(size > 0, size, 1)


def error_db(estimate: Tensor, truth: Tensor) -> Tensor:
    """10 log10 of each signal's squared relative error, with a soft floor at `ROUNDING_DB`."""
    return 10 * torch.log10(squared_error(estimate, truth) + _FLOOR)


def mean_db(estimate: Tensor, truth: Tensor) -> Tensor:
    """The mean of `error_db`. Unlike the squared error, it keeps rewarding signals that are already good."""
    return error_db(estimate, truth).mean()


OBJECTIVES: dict[str, Measure] = {each.__name__: each for each in (error_db, squared_error, absolute_error)}


def register_objective(function: F) -> F:
    """Let a training run lower an objective of your own, as `trainer.objective=NAME`.

    A run's record holds only that name, so resuming one imports nothing. `unrolled.fit` needs no name: it
    takes the function itself.

    Parameters
    ----------
    function : callable
        Called as `function(estimate, truth)` with two tensors of one signal a row. It returns one number, or
        one a signal, and less is better. Its name is the option.

    Returns
    -------
    callable
        The same function, so that this serves as a decorator.

    Examples
    --------
    >>> from unrolled.cli.config import compose
    >>> @unrolled.nn.register_objective
    ... def largest_miss(estimate, truth):
    ...     return (estimate - truth).abs().amax(dim=1)
    >>> compose("train", ["trainer.objective=largest_miss"])["trainer"]["objective"]
    'largest_miss'
    """
    name = getattr(function, "__name__", "")
    if not (callable(function) and name.isidentifier()):
        raise InputError(f"register_objective was given {function!r}, but needs a function with a name.")
    # The same definition may come again, as when a notebook's cell is run twice.
    if (home := OBJECTIVES.get(name, function).__module__) != function.__module__:
        raise InputError(f"The name {name} is taken by an objective in {home}. Give your function another.")
    OBJECTIVES[name] = function
    return function


@dataclass(frozen=True)
class Objective:
    """A measure of error, applied to x or else to measurements that are hidden from the network.

    The second is measurement splitting (Yaman et al., 2020). Noise in the hidden measurements is independent
    of the rest, so no network gains by fitting it.
    """

    measure: Measure = error_db
    supervised: bool = True

    @property
    def is_in_db(self) -> bool:
        return self.measure is error_db

    def text(self, value: float) -> str:
        return f"{value:.1f} dB" if self.is_in_db else f"{value:.4g}"

    def loss(
        self,
        network: Network,
        x: Tensor,
        y: Tensor,
        k: Any,
        generator: torch.Generator,
        depth: int | None = None,
    ) -> Tensor:
        """The mean over a batch, as a scalar to call `backward()` on."""
        network, y, observed, truth = self._task(network, x, y, generator)
        if not network.gradient_free:
            estimates = observed(network.training_estimates(y, k, depth, generator))
            stack = estimates.reshape(-1, *truth.shape)
            return torch.stack([self._measured(stack[t], truth).mean() for t in range(len(stack))]).mean()

        def errors(parameters: dict[str, Tensor], copies: int) -> Tensor:
            bounds = None if k is None else torch.as_tensor(k).expand(len(y)).repeat(copies)
            estimate = functional_call(network, parameters, (y.repeat(copies, 1), bounds, depth))
            return self._by_signal(observed(estimate), truth.repeat(copies, 1))

        return _perturbation_loss(network, errors, y, generator)

    def errors(
        self,
        network: Network,
        x: Tensor,
        y: Tensor,
        k: Any,
        generator: torch.Generator,
        depth: int | None = None,
    ) -> Tensor:
        """That of the network's output for each signal, by which the best weights are chosen."""
        network, y, observed, truth = self._task(network, x, y, generator)
        return self._by_signal(observed(network(y, k, depth)), truth)

    def _task(
        self, network: Network, x: Tensor, y: Tensor, generator: torch.Generator
    ) -> tuple[Network, Tensor, Callable[[Tensor], Tensor], Tensor]:
        """The network to run, its input, what is observed of its estimate, and the truth of that."""
        network = network._sized_for(y)
        y = network.matrix.batch_of(y)[0]
        if self.supervised:
            return network, y, lambda estimate: estimate, x.to(y).reshape(len(y), -1)
        m = y.shape[1]
        hidden = torch.randperm(m, generator=generator).to(y.device) < max(
            round(HIDDEN_SHARE * m), min(2, m - 1)
        )
        return (
            *without_rows(network, y, hidden),
            lambda estimate: network.matrix(estimate)[..., hidden],
            y[:, hidden],
        )

    def _by_signal(self, estimate: Tensor, truth: Tensor) -> Tensor:
        values = self._measured(estimate, truth)
        if values.shape[:1] != truth.shape[:1]:  # it pools its batch
            values = torch.stack([self._measured(estimate[[i]], truth[[i]]) for i in range(len(truth))])
        return values.reshape(len(truth), -1).mean(dim=1)

    def _measured(self, estimate: Tensor, truth: Tensor) -> Tensor:
        value = self.measure(estimate, truth)
        if not isinstance(value, Tensor) or (estimate.requires_grad and not value.requires_grad):
            fault = (
                "a tensor without a gradient" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            )
            raise InputError(f"The objective returned {fault}, but must compute a tensor from the estimate.")
        return value


def without_rows(network: Network, y: Tensor, hidden: Tensor) -> tuple[Network, Tensor]:
    """The network, with its own weights, and y, as they are if the hidden measurements were never made."""
    if not network.matrix.is_dense:
        return on_matrix(network, OnRows(network.matrix, ~hidden)), y[:, ~hidden]
    if network.transferable:
        return on_matrix(network, network.A[~hidden]), y[:, ~hidden]
    return on_matrix(network, network.A * ~hidden[:, None]), y * ~hidden  # its weights need every row


def _perturbation_loss(
    network: Network,
    errors: Callable[[dict[str, Tensor], int], Tensor],
    y: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """Estimate the gradient of the smoothed loss from antithetic pairs.

    Each signal runs with its own random shift of all constants and with the opposite shift, so one batched
    forward pass gives as many independent estimates as there are pairs. A has a gradient of its own.
    """
    constants = {
        name: value
        for name, value in network.named_parameters()
        if value.requires_grad and not name.startswith("matrix.")
    }
    pairs = _PAIRS * len(y)
    shifts = {name: torch.randn(pairs, 1, generator=generator).to(y) for name in constants}
    with torch.no_grad():
        shifted = {
            name: value + _SPREAD * torch.cat([shifts[name], -shifts[name]])
            for name, value in constants.items()
        }
        found = errors(shifted, 2 * _PAIRS)
        slopes = (found[:pairs] - found[pairs:])[:, None] / (2 * _SPREAD)
    loss = found.mean() + sum(
        change(value) * (slopes * shifts[name]).mean() for name, value in constants.items()
    )
    if network.matrix.is_watched:
        loss = loss + change(errors({name: value.detach() for name, value in constants.items()}, 1).mean())
    return loss
