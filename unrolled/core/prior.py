"""The smooth ReLU threshold of VAMP: the posterior mean under a prior that is learned from the signal itself.

Each entry is zero, or with probability `rate` a Gaussian cut off at zero. Its `mean` starts at zero, which
makes it half-normal, and rises if the magnitudes turn out to be alike. Arrays have one signal a row.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr

from unrolled.core.arrays import Array

SMALLEST_RATE = 1e-6
# Guards that keep the iteration finite: the largest Onsager term, and the narrowest prior.
LARGEST_SLOPE = 0.95
NARROWEST = 1e-4
# This many deviations below zero an entry is surely zero, and further down rounding takes over.
FAR_BELOW = -8.0
# What lies this far above the mean passes unshrunk and unseen by EM, so giants cannot drown the rest.
FAR_ABOVE = 2.5
LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))


class Prior(NamedTuple):
    rate: Array
    mean: Array
    variance: Array

    @classmethod
    def initial(cls, energy: Array, undersampling: float) -> "Prior":
        """A half-normal prior with a nonzero for every second measurement, and this mean square."""
        rate = np.full_like(energy, min(undersampling, 1) / 2)
        return cls(rate, np.zeros_like(energy), energy / rate)


class Posterior(NamedTuple):
    """The estimate x, each entry's chance of being nonzero, the mean of dx/dr, and the refitted prior."""

    x: Array
    membership: Array
    slope: Array
    prior: Prior


def denoise(r: Array, noise: Array, prior: Prior) -> Posterior:
    """Estimate x from r = x + Gaussian noise of variance `noise`, and take one EM step on the prior."""
    rate, mean, variance = prior
    total, deviation = variance + noise, np.sqrt(variance)
    spread = np.sqrt(variance * noise / total)
    r = np.maximum(r, (FAR_BELOW * spread * total - noise * mean) / variance)
    excess = np.maximum(r - mean - FAR_ABOVE * np.sqrt(total), 0)
    r = r - excess
    centre = (variance * r + noise * mean) / total
    log_mass, log_prior_mass = log_ndtr(centre / spread), log_ndtr(mean / deviation)
    evidence = r**2 / (2 * noise) - (r - mean) ** 2 / (2 * total) + log_mass
    membership = expit(evidence + (np.log(rate / (1 - rate) * np.sqrt(noise / total)) - log_prior_mass))
    value = _cut_off_mean(centre, spread, log_mass)
    x = membership * value
    # The posterior variance, written without the difference of two large squares.
    scatter = membership * (spread**2 + value * (centre - value) + (1 - membership) * value**2)
    slope = np.clip(_average(scatter) / noise, 0, LARGEST_SLOPE)

    rate = np.clip(_average(membership), SMALLEST_RATE, 1 - SMALLEST_RATE)
    first, second = _average(x) / rate, np.maximum(_average(scatter + x**2) / rate, NARROWEST * variance)
    prior_first = _cut_off_mean(mean, deviation, log_prior_mass)
    prior_scatter = variance + mean * prior_first - prior_first**2
    mean = np.maximum(mean + first - prior_first, 0)
    matched = np.maximum(variance * (second - first**2) / prior_scatter, NARROWEST * second)
    return Posterior(x + excess, membership, slope, Prior(rate, mean, np.where(mean > 0, matched, second)))


def _cut_off_mean(centre: Array, spread: Array, log_mass: Array) -> Array:
    exponent = np.maximum(-0.5 * (centre / spread) ** 2 - log_mass - LOG_ROOT_TWO_PI, -50)  # no subnormals
    return np.maximum(centre + spread * np.exp(exponent), 0)


def _average(values: Array) -> Array:
    return values.mean(axis=-1, keepdims=True)
