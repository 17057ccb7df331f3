"""Whether learning helped: the network against `solve` at its best, on signals that training never saw."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit

from unrolled.core.arrays import Array, nonzero, norms
from unrolled.core.checks import as_real
from unrolled.core.errors import InputError
from unrolled.nn.background import smooth_atoms
from unrolled.nn.network import Network
from unrolled.nn.networks.estimator import Estimator
from unrolled.nn.objectives import without_rows
from unrolled.nn.trust import learn_trust
from unrolled.solvers.solver import solve
from unrolled.training.given import GivenSignals
from unrolled.training.objectives import blurred, relative_squares
from unrolled.training.task import Task

_HIDDEN_SHARE = 0.04
_EXACT_DB = -80.0
# A gain counts if it is this large on average, and this unlikely to be chance.
_LEAST_GAIN_DB = 1.0
_CONFIDENCE = 0.99
_FEWEST_SIGNALS = 8
_PLENTY_OF_SIGNALS = 200
# Hidden measurements are blind if two answers differ this much more than their predictions of them do.
_BLIND_DB = 6.0
_MOST_STEPS = 500
_RIDGES = (1e-1, 1e-2, 1e-3)  # times the mean squared norm of a column
# `solve` tries its options on signals with so many entries of x in all, and then the best on so many.
_ENTRIES_TO_CHOOSE, _ENTRIES_TO_COMPARE = 16_000, 100_000
_COST_OF_ANOTHER_LOSS = 30  # than least squares


@dataclass(frozen=True)
class Assessment:
    """Each held-back signal's error in dB under the three methods. An answer of zero has 0 dB.

    The error is that of x where x is known. Otherwise `hidden` measurements were kept from the methods, and
    it is the error with which their answers predict those. `option` is what served `solve` best.
    """

    network: Array
    untrained: Array
    solve: Array
    hidden: int
    trained_on: int
    option: str = ""
    is_blind: bool = False
    is_simulated: bool = False
    trust: dict[str, Any] | None = None

    @property
    def gains(self) -> bool:
        return self._beats_all(_CONFIDENCE)

    @property
    def helped(self) -> bool | None:
        """None if the signals cannot tell."""
        if self.gains and not self.is_simulated:
            return True
        return None if self.is_blind or self._beats_all(0.5) else False

    def _beats_all(self, confidence: float) -> bool:
        return all(
            _beats(self.network, rival, confidence)
            for rival in (self.solve, self.untrained, 0 * self.network)
        )

    def report(self, notes: list[str] | None = None) -> dict[str, Any]:
        """The findings as plain data, which a model file can hold."""
        methods = {"network": self.network, "untrained": self.untrained, "solve": self.solve}
        figures = {
            name: {"median_db": float(np.median(errors)), "exact": float(np.mean(errors <= _EXACT_DB))}
            for name, errors in methods.items()
        }
        signals = (
            "simulations that were fitted to y"
            if self.is_simulated
            else "the signals held back from training"
        )
        measure = f"the error in {self.hidden} hidden measurements" if self.hidden else "the error in x"
        lines = [
            f"On {signals} ({len(self.network)}), by {measure}:",
            *(
                f"  {name:<10} median {each['median_db']:6.1f} dB   exact {each['exact']:4.0%}"
                + f"   at its best, with {self.option}" * (name == "solve" and bool(self.option))
                for name, each in figures.items()
            ),
            *(notes or []),
            self._conclusion(),
        ]
        trust = self.trust if self.gains and not self.is_blind else None
        return {
            "helped": self.helped,
            "summary": "\n".join(lines),
            "signals": len(self.network),
            **figures,
            "trust": trust,
        }

    def _conclusion(self) -> str:
        rival = f"solve with {self.option}" if self.option else "plain solve"
        if self.helped:
            return f"Learning helped: the network beats {rival}."
        if len(self.network) < _FEWEST_SIGNALS:
            return (
                "Learning did not help in any way that can be shown: there are too few signals to tell. Use "
                f"{rival}, or give at least {5 * _FEWEST_SIGNALS} signals, and better hundreds. A long one "
                "counts as several."
            )
        if self.helped is None and not (self.gains or self.is_blind):
            return f"The network seems to beat {rival}, but on so few signals fit cannot tell that from luck."
        if self.helped is None:
            finding = (
                f"The network beats {rival} on the simulations"
                if self.is_simulated
                else f"The network's x differs from that of {rival}"
            )
            return (
                f"{finding}, but fit cannot tell whether learning helped on your signals: A hides the same "
                "detail in every measurement, so none can show which x is right. A few pairs of y and x "
                "would."
            )
        if np.mean(self.solve <= _EXACT_DB) > 0.95:
            return f"Learning did not help: {rival} is already exact on these signals. Use that."
        advice = f" {self.trained_on} signals may be too few to learn from." * (
            self.trained_on < _PLENTY_OF_SIGNALS
        )
        if not _beats(self.network, self.solve):
            return f"Learning did not help: the network does not beat {rival}.{advice} Use that."
        if _beats(self.network, 0 * self.network):
            return (
                f"Learning did not help: the network comes closer than {rival}, but about as close "
                f"untrained.{advice}"
            )
        return f"Learning did not help: the network does no better than an answer of zero.{advice}"


def _beats(errors: Array, rival: Array, confidence: float = 0.5) -> bool:
    """A one-sided t-test on each signal's gain in dB. A few signals that go far wrong must not undo it."""
    gains = rival - errors
    if len(gains) < _FEWEST_SIGNALS or np.mean(10 ** (errors / 10)) > np.mean(10 ** (rival / 10)):
        return False
    doubt = stdtrit(len(gains) - 1, confidence) * gains.std(ddof=1) / np.sqrt(len(gains))
    return bool(gains.mean() > max(_LEAST_GAIN_DB, doubt))


class Trial:
    """The held-back signals, on which any method can be tried."""

    def __init__(self, task: Task, signals: GivenSignals, seed: int) -> None:
        self.task, self.signals, layout = task, signals, task.matrix.layout
        m = int(np.prod(layout.y_shape))
        self.count = max(round(_HIDDEN_SHARE * m), min(2, m - 1)) if signals.X is None else 0
        hidden = np.random.default_rng(seed).permutation(m) < self.count
        self.hidden = np.tile(hidden, 1 + layout.is_complex)
        self.weights = 1.0 - hidden.reshape(layout.y_shape) if self.count else None

    def assessment(self, network: Network, untrained: Array, **facts: Any) -> Assessment:
        """`untrained` holds the errors of the network before it learned."""
        ours = self.answers(network)
        errors, option = self.errors(ours), self._best_option(ours)
        count = self._affordable(_ENTRIES_TO_COMPARE, 2 * _FEWEST_SIGNALS)
        theirs = self.answers(None, count, **option)
        return Assessment(
            errors[:count],
            untrained[:count],
            self.errors(theirs),
            self.count,
            option=", ".join(f"{name}={value!r}" for name, value in option.items()),
            is_blind=bool(self.count) and self._is_blind(ours[:count], theirs),
            trust=self._trust(network, errors),
            **facts,
        )

    def _affordable(self, entries: int, least: int) -> int:
        cost = self.task.matrix.shape[1] * (1 if self.task.loss.is_quadratic else _COST_OF_ANOTHER_LOSS)
        return max(entries // cost, least)

    def _is_blind(self, ours: Array, theirs: Array) -> bool:
        apart = norms(ours - theirs) / nonzero(np.maximum(norms(ours), norms(theirs)))
        seen = norms(self.task.measured(ours - theirs)[:, self.hidden]) / self._hidden_size()[: len(ours)]
        return bool(np.median(apart) > max(10 ** (_BLIND_DB / 20) * np.median(seen), 10 ** (_EXACT_DB / 40)))

    def answers(self, network: Network | None = None, count: int | None = None, **options: Any) -> Array:
        task, Y = self.task, self.signals.Y[:count]
        options |= {} if network is None else {"method": network}
        if network is not None and self.count and not network.transferable:
            # solve could not hide rows from it
            blind, y = without_rows(
                network,
                network.matrix.signals(Y - task.level),
                torch.tensor(self.hidden, device=network.A.device),
            )
            return as_real(blind(y), "x")
        if network is None or isinstance(network, Estimator):
            options = {"loss": task.loss.name, "background": task.background} | options
        else:
            Y = Y - task.level
        weights = self.weights
        if weights is not None and weights.ndim > 1:
            weights = np.broadcast_to(weights, (len(Y), *weights.shape))
        return np.reshape(solve(task.A, task.as_given(Y), weights=weights, **options).x, (len(Y), -1))

    def errors(self, X: Array) -> Array:
        task, signals = self.task, self.signals[np.arange(len(X))]
        if signals.X is None:
            misses = self._without_background(signals.Y - task.level - task.measured(X))[:, self.hidden]
            squares = (norms(misses) / self._hidden_size()[: len(X)]) ** 2
        else:
            found, truth, y = (torch.tensor(each, dtype=torch.float64) for each in (X, signals.X, signals.Y))
            if (s := getattr(task.matrix, "upsample", 1)) > 1:  # no method can tell a source's very entry
                found, truth = (blurred(each, task.matrix.layout.x_shape, s / 2) for each in (found, truth))
            squares = relative_squares(found, truth, y).numpy()
        return 10 * np.log10(np.nan_to_num(squares, nan=np.inf).clip(10 ** (_EXACT_DB / 10), 1e30))

    def _without_background(self, R: Array) -> Array:
        if not isinstance(self.task.background, str):
            return R
        atoms = smooth_atoms(self.task.matrix, self.task.background).cpu().double().numpy()
        return R - (atoms @ np.linalg.lstsq(atoms[~self.hidden], R[:, ~self.hidden].T)[0]).T

    def _hidden_size(self) -> Array:
        """What so many of each signal's measurements hold, as a rule."""
        sizes = norms(self._without_background(self.signals.Y.astype(np.float64) - self.task.level))
        return (sizes * np.sqrt(self.hidden.mean())).clip(min=1e-300)

    def _best_option(self, ours: Array) -> dict[str, Any]:
        """An option must gain a little on the plain call, so that rounding does not choose it."""
        count, scores = self._affordable(_ENTRIES_TO_CHOOSE, 1), []
        for option in self._options(ours):
            with suppress(InputError):  # not every loss takes every option
                scores.append(
                    (self.errors(self.answers(None, count, **option)).mean() + 0.01 * len(option), option)
                )
        return min(scores, key=lambda pair: pair[0])[1]

    def _options(self, ours: Array) -> Iterator[dict[str, Any]]:
        """On an operator, a search for few atoms is slow where x has many. So is a faint ridge."""
        task, X = self.task, ours if self.signals.X is None else self.signals.X
        is_sparse = (
            np.median(np.sum(0.05 * X.max(axis=1, keepdims=True) < X, axis=1)) < task.matrix.shape[0] / 2
        )
        if task.matrix.is_dense or task.is_local or is_sparse:
            yield from ({}, {"prune": True})
        ridges = np.multiply(_RIDGES, task.matrix.spectrum.column_energy)
        if task.matrix.is_dense:
            yield from ({"prune": False}, {"ridge": "auto"})
            ridges /= self.signals.Y.mean() if task.loss.is_for_counts else 1
        quickly = {"method": "nnls_accelerated", "max_iter": _MOST_STEPS} | (
            {} if task.loss.is_quadratic else {"loss": "l2"}
        )
        yield from (
            {"ridge": float(f"{each:.1g}")} | ({} if task.matrix.is_dense else quickly) for each in ridges
        )

    @torch.no_grad()
    def _trust(self, network: Network, errors: Array) -> dict[str, Any] | None:
        if not isinstance(network, Estimator):
            return None
        doubts = network._estimate(network._measured(network.matrix.signals(self.signals.Y))).doubts
        assert doubts is not None
        return learn_trust(network.matrix, doubts.cpu().numpy(), errors)
