"""A smooth ReLU threshold with a prior of its own for every atom."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unrolled.core.checks import as_count
from unrolled.nn.thresholds.contract import register_threshold

# The untrained prior: about one entry in six is nonzero and half-normal, for a mean square near one.
_LOG_ODDS, _SPREAD = -1.7, 2.0
# Past these many deviations an entry is surely zero or surely not, and the tails would underflow.
_FAR_BELOW, _FAR_ABOVE = -5.0, 6.0
_SURE = 20.0  # log-odds. Beyond them lie subnormal numbers, which are slow.


class Belief(NamedTuple):
    """What u says of each entry: it is zero, or else a Gaussian of this `spread` cut off at zero.

    `centre` is in units of the spread, `log_odds` leaves out the evidence that follows from the centre, and
    `trust` is the slope of the uncut mean in u.
    """

    log_odds: Tensor
    centre: Tensor
    spread: Tensor
    trust: Tensor

    def evidence(self) -> Tensor:
        """What the centre adds to the log-odds."""
        return self._evidence(self._log_ratio()[1])

    def _evidence(self, log_ratio: Tensor) -> Tensor:
        return log_ratio + _FAR_ABOVE * (self.centre - _FAR_ABOVE).relu()

    def _log_ratio(self) -> tuple[Tensor, Tensor]:
        near = self.centre.clamp(_FAR_BELOW, _FAR_ABOVE)
        return near, near.square() / 2 + torch.erfc(near * -math.sqrt(0.5)).log() - math.log(2)

    def mean_and_slope(self) -> tuple[Tensor, Tensor]:
        """The posterior mean, and its derivative in u: by Tweedie's formula, the variance over sigma^2."""
        near, log_ratio = self._log_ratio()
        lift = (-log_ratio).exp() / math.sqrt(2 * math.pi)  # what the cut adds to the mean
        evidence = self._evidence(log_ratio)
        membership = torch.sigmoid((self.log_odds + evidence).clamp(-_SURE, _SURE))
        value = self.centre.clamp(min=_FAR_BELOW) + lift
        variance = membership * (1 - lift * (near + lift) + (1 - membership) * value.square())
        return membership * value * self.spread, variance * self.trust


@register_threshold
class AtomThreshold(nn.Module):
    """A threshold for `LearnedThresholding` that learns how often and how strongly each atom occurs.

    It takes each entry of x to be zero, or else a Gaussian cut off at zero, and returns the mean of x given a
    noisy view. The odds, the mean and the spread are learned, for all atoms together and for each by itself.

    Parameters
    ----------
    n : int
        The number of atoms, which are the columns of A.

    Examples
    --------
    >>> threshold = unrolled.nn.AtomThreshold(3)
    >>> x, slope = threshold(torch.tensor([[-1.0, 0.1, 2.0]]), torch.full((1, 3), 0.1))
    >>> x.detach().round(decimals=1)
    tensor([[0., 0., 2.]])
    """

    # How fast an atom's own odds, mean and spread learn beside the shared ones, which see n times the data.
    _OWN_RATES = (2.0, 0.4, 0.4)
    own_rates: Tensor

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = as_count(n, "n", minimum=1)
        self.shared = nn.Parameter(torch.zeros(3, 1))
        self.own = nn.Parameter(torch.zeros(3, self.n))
        self.register_buffer("own_rates", torch.tensor(self._OWN_RATES)[:, None], persistent=False)

    def forward(self, u: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """Estimate x from a noisy view of it. Call it as `threshold(u, sigma)`.

        Parameters
        ----------
        u : (batch, n) tensor
            x plus Gaussian noise.
        sigma : (batch, n) tensor
            The standard deviation of that noise.

        Returns
        -------
        x : (batch, n) tensor
            The estimate.
        slope : (batch, n) tensor
            Each entry's dx/du.
        """
        return self._belief(u, sigma).mean_and_slope()

    def _prior(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each atom's log-odds, its mean in spreads, and the logarithm of its spread."""
        values = self.shared + self.own_rates * self.own
        return _LOG_ODDS + values[0], values[1], values[2]

    def _belief(self, u: Tensor, sigma: Tensor) -> Belief:
        log_odds, mean, log_spread = self._prior()
        noise = sigma * ((-log_spread).exp() / _SPREAD)
        trust = 1 / (1 + noise.square())
        narrowing = trust.sqrt()
        prior = log_odds - mean.square() / 2 - torch.special.log_ndtr(mean)
        centre = (u / sigma + mean * noise) * narrowing
        return Belief(prior + (noise * narrowing).log(), centre, sigma * narrowing, trust)
