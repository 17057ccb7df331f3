"""Timing contenders fairly: one process, interleaved, the same signals and threads, set-up included."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

Solve = Callable[[np.ndarray, int], np.ndarray]

_SECONDS_A_RUN = 4.0
_PROBE = 8


@dataclass
class Contender:
    """`solve(Y, threads)` returns X, and does all its set-up again on every call."""

    name: str
    solve: Solve
    seconds: list[float] = field(default_factory=list)
    signals: int = 0
    share_right: float = 0.0

    @property
    def time(self) -> float:
        return median(self.seconds)

    @property
    def counts(self) -> bool:
        """Whether it reached the answer. A sample under 100 signals may hold one miss."""
        return self.share_right >= min(0.99, 1 - 1 / max(self.signals, 8))


@dataclass
class Work:
    """Signals to solve, how to tell a right answer, and who races. The first contender is ours."""

    name: str
    target: float
    Y: np.ndarray
    is_right: Callable[[np.ndarray], np.ndarray]
    contenders: list[Contender]
    floor_flops: float = 0.0


def timed(solve: Solve, Y: np.ndarray, threads: int) -> tuple[float, np.ndarray]:
    with threadpool_limits(threads):
        start = time.perf_counter()
        X = solve(Y, threads)
        return time.perf_counter() - start, X


def race(work: Work, threads: int, rounds: int) -> list[Contender]:
    """Time every contender on all of the work.

    A peer that would take more than a few seconds runs on the first signals only. Its time is then its
    set-up, once, plus its time a signal for all signals. A peer that fails, or is over three times slower
    than another that counts, is timed once.
    """
    total = len(work.Y)
    field_ = [Contender(each.name, each.solve) for each in work.contenders]
    setups = []
    for contender in field_:
        timed(contender.solve, work.Y[:threads], threads)  # compilation and imports are reported apart
        setup = timed(contender.solve, work.Y[:threads], threads)[0]
        probe = timed(contender.solve, work.Y[: _PROBE * threads], threads)[0]
        each = max(probe - setup, 1e-6) / ((_PROBE - 1) * threads)
        is_ours = contender is field_[0]
        contender.signals = (
            total if is_ours else min(total, max(_PROBE * threads, int(_SECONDS_A_RUN / each)))
        )
        setups.append(max(setup - threads * each, 0))
    for round_ in range(rounds):
        fastest = min((each.time for each in field_[1:] if each.seconds and each.counts), default=np.inf)
        for contender, setup in zip(field_, setups, strict=True):
            if (
                round_
                and contender is not field_[0]
                and not (contender.counts and contender.time < 3 * fastest)
            ):
                continue
            seconds, X = timed(contender.solve, work.Y[: contender.signals], threads)
            contender.seconds.append(setup + (seconds - setup) * total / contender.signals)
            contender.share_right = float(np.mean(work.is_right(X)))
    return field_
