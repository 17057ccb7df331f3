"""What a sweep can measure. To add a metric, name a function of an `Outcome` in `METRICS`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unrolled.core import metrics
from unrolled.core.arrays import Array, Matrix


@dataclass(frozen=True)
class Instance:
    """One signal's problem, with its truth."""

    A: Matrix
    x: Array
    y: Array
    k: int

    @property
    def noise(self) -> Array:
        return self.y - self.A @ self.x


class Estimate(NamedTuple):
    """A method's answer, and what it took."""

    x: Array
    iterations: int
    status: str
    seconds: float = 0.0


@dataclass(frozen=True)
class Outcome:
    """An estimate beside the truth. An entry above `threshold` counts as a positive test."""

    truth: Instance
    estimate: Estimate
    tolerance: float
    threshold: float

    @property
    def success(self) -> bool:
        return bool(metrics.recovered(self.estimate.x, self.truth.x, self.tolerance))

    @property
    def error_db(self) -> float:
        return float(metrics.error_db(self.estimate.x, self.truth.x))

    @property
    def l1_error(self) -> float:
        return _l1(self.estimate.x - self.truth.x) / _l1(self.truth.x)

    @property
    def l1_residual(self) -> float:
        return _l1(self.truth.y - self.truth.A @ self.estimate.x) / _l1(self.truth.y)

    @property
    def positive(self) -> Array:
        return self.estimate.x > self.threshold


class Metric(NamedTuple):
    """A plot's label, and the measurement. NaN means that it does not apply to this signal."""

    label: str
    measure: Callable[[Outcome], float]


METRICS = {
    "success": Metric("success rate", lambda o: int(o.success)),
    "error_db": Metric("error (dB)", lambda o: o.error_db),
    "snr_db": Metric("SNR of the estimate (dB)", lambda o: -o.error_db),
    "l1_error": Metric("relative 1-norm error", lambda o: o.l1_error),
    "l1_error_db": Metric("10 log10 relative 1-norm error", lambda o: _decibels(o.l1_error)),
    "l1_error_per_noise": Metric("relative 1-norm error / |e|_1", lambda o: o.l1_error / _l1(o.truth.noise)),
    "l1_residual_db": Metric("10 log10 relative 1-norm residual", lambda o: _decibels(o.l1_residual)),
    "support_recovery": Metric(
        "share of the support found", lambda o: float(metrics.support_recovery(o.estimate.x, o.truth.x))
    ),
    "false_positives": Metric("false positives", lambda o: int(np.sum(o.positive & (o.truth.x == 0)))),
    "false_negatives": Metric("false negatives", lambda o: int(np.sum(~o.positive & (o.truth.x > 0)))),
    "iterations": Metric("iterations", lambda o: o.estimate.iterations),
    "seconds": Metric("seconds", lambda o: o.estimate.seconds),
    "success_seconds": Metric("seconds a success", lambda o: o.estimate.seconds if o.success else np.nan),
}

#: What a method may be told about the truth, through its `oracle` setting.
ORACLES: dict[str, Callable[[Instance], float]] = {
    "noise_l1": lambda truth: _l1(truth.noise),
    "noise_l2": lambda truth: np.linalg.norm(truth.noise).item(),
    "signal_l1": lambda truth: _l1(truth.x),
}


def _l1(vector: Array) -> float:
    return np.abs(vector).sum()


def _decibels(ratio: float) -> float:
    """As Petersen et al. define them, with a factor of 10, and no lower than float64 can tell."""
    return 10 * np.log10(np.maximum(ratio, 1e-16))
