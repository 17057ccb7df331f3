"""How well one method did on a batch of signals."""

from dataclasses import dataclass

import numpy as np

from unrolled.core import metrics
from unrolled.data import Signals
from unrolled.evaluation.tables import Record


@dataclass(frozen=True)
class Score:
    """One method's results. The arrays hold one value a signal, so that two scores can be paired.

    Attributes
    ----------
    label : str
    kind : str
        The group that the method belongs to, such as "network", "rule", "classical" or "oracle".
    error_db : ndarray
        The squared relative error in dB, which is infinite where the method diverged.
    energy : ndarray
        The squared norm of the true signal.
    recovered : ndarray of bool
    support : ndarray
        The share of the true support among the largest entries of the estimate.
    iterations : float
        The mean over signals.
    seconds : float
        The wall time for the whole batch.
    """

    label: str
    kind: str
    error_db: np.ndarray
    energy: np.ndarray
    recovered: np.ndarray
    support: np.ndarray
    iterations: float
    seconds: float

    def summary(self) -> Record:
        """The figures for the whole batch. The interval of the success rate is Wilson's, at 95%."""
        count = len(self.error_db)
        low, high = metrics.wilson_interval(int(self.recovered.sum()), count)
        with np.errstate(over="ignore"):
            nmse = np.average(10 ** (self.error_db / 10), weights=self.energy)
        return {
            "method": self.label,
            "kind": self.kind,
            "signals": count,
            "mean_db": float(self.error_db.mean()),
            "nmse_db": float(10 * np.log10(nmse)),
            "success_rate": float(self.recovered.mean()),
            "success_low": float(low),
            "success_high": float(high),
            "support_recovery": float(self.support.mean()),
            "diverged": int(np.isinf(self.error_db).sum()),
            "iterations": self.iterations,
            "ms_per_signal": 1000 * self.seconds / count,
        }


def error_db(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each signal's error in dB, and infinity for an estimate that overflowed or holds NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        errors = metrics.error_db(estimate, truth)
    return np.where(np.isnan(errors), np.inf, errors)


def true_support(signals: Signals) -> np.ndarray:
    """A mask of the nonzeros, or of the k largest entries of a signal that is only compressible."""
    ranks = np.argsort(np.argsort(-signals.x, axis=1, kind="stable"), axis=1)
    return (signals.x > 0) & (ranks < signals.k[:, None])
