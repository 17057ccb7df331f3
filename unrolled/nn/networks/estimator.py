"""What the networks that `fit` builds have in common: a loss, a background, and a word on each estimate."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.core.checks import as_choice, as_numbers
from unrolled.core.errors import InputError, option
from unrolled.losses import LOSSES
from unrolled.nn.functional import largest_mask
from unrolled.nn.network import Network, last
from unrolled.operators import BACKGROUNDS

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Measured(NamedTuple):
    """Flat rows of y, with their known background and their weights if they have any."""

    y: Tensor
    known: Tensor | None = None
    weights: Tensor | None = None


class Estimate(NamedTuple):
    """Flat rows of x.

    `doubts` has a few columns of figures without units, which are larger where x is worse. `fit` notes how
    large they get for good estimates.
    """

    x: Tensor
    doubts: Tensor | None = None


class Estimator(Network):
    """A network that learns what the signals look like. A subclass yields an `Estimate` for each layer."""

    needs_entries = False
    _limits: Any = None  # on the doubts of an estimate that `solve` trusts

    def __init__(
        self, A: Any, k: int | None, depth: int, loss: str, background: Any, **arguments: Any
    ) -> None:
        background = as_background(background)
        # Without the defaults, so that a subclass need not know of them.
        given = {"loss": loss} if as_choice(loss, "loss", LOSSES) != "l2" else {}
        super().__init__(A, k, depth, **arguments, **given)
        self.loss, self.background = loss, background  # type: ignore[misc]

    @property
    def background(self) -> Any:
        """A number, an array, the kind that it fits, or None."""
        return self.arguments.get("background")

    @background.setter
    def background(self, value: Any) -> None:
        others = {name: each for name, each in self.arguments.items() if name != "background"}
        self.arguments = others if value is None else others | {"background": value}

    @property
    def _fitted_kind(self) -> str | None:
        """That of the background, if the network fits one."""
        return self.background if isinstance(self.background, str) else None

    @property
    def _needs_given_problem(self) -> bool:
        """Whether it must see A and y as they are, and not in the standard form of `solve`."""
        return self.loss != "l2" or self._fitted_kind is not None

    def stored_arguments(self) -> dict[str, Any]:
        is_array = isinstance(self.background, np.ndarray)
        return self.arguments | ({"background": torch.tensor(self.background)} if is_array else {})

    def _search_dtype(self, name: str | None) -> torch.dtype:
        return self.matrix.like.dtype if name is None else _DTYPES[as_choice(name, "search_dtype", _DTYPES)]

    def _estimate(self, measured: Measured, k: Any = None, depth: int | None = None) -> Estimate:
        bounds = None if k is None else self.matrix.bounds(k, len(measured.y))
        return last(self._estimates(measured, bounds, self._unrolled(depth)))

    def _estimates(self, measured: Measured, k: Tensor | None, layers: list[Any]) -> Iterator[Estimate]:
        raise NotImplementedError

    def _run(self, y: Tensor, k: Tensor | None, layers: list[Any]) -> Iterator[Tensor]:
        for estimate in self._estimates(self._measured(y), k, layers):
            yield estimate.x

    def _measured(self, y: Tensor) -> Measured:
        """Rows of y with the background that the network remembers."""
        if self.background is None or self._fitted_kind:
            return Measured(y)
        shape = self.matrix.layout.y_shape
        try:
            known = np.broadcast_to(self.background, shape)
        except ValueError:
            raise InputError(
                f"This network remembers a background of shape {np.shape(self.background)}, but a signal of "
                f"y has shape {shape}. Give solve the background of these signals."
            ) from None
        return Measured(y, self.matrix.signals(known).expand_as(y))


def as_background(background: Any) -> Any:
    """None, the name of a kind that is fitted, a number or an array."""
    if background is None or isinstance(background, str):
        return background and as_choice(background, "background", BACKGROUNDS)
    values = np.array(as_numbers(background, "background"))
    if not np.isfinite(values).all():
        raise InputError(f"{option('background')} must be finite, but holds NaN or Inf.")
    return values if values.ndim else values.item()


def cut_to_k(x: Tensor, scores: Tensor, k: Tensor | None) -> Tensor:
    return x if k is None else x * largest_mask(scores, k)
