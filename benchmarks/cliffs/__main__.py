"""python -m benchmarks.cliffs [WORD ...]: time the cells whose names hold all the words, and list the worst.

A cell's ratio is its time over that of the plain call or of the peer, whichever is slower.
"""

import argparse
import json
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import unrolled
from benchmarks.cliffs.cells import COUNTS, SHAPES, choices, draw
from benchmarks.cliffs.peers import by_peer
from benchmarks.clock import now
from unrolled.kernels.compiler import running
from unrolled.solvers.warm_up import compile_kernels

CLIFF = 10
_SAMPLE, _PEER_SECONDS, _BRIEF = 40, 0.005, 0.01


class _Capped(BaseException):
    pass


def _stop(*_: Any) -> None:
    raise _Capped


def seconds(run: Callable[[], object], cap: float) -> float:
    """The time of a run, which is stopped at the cap. A brief one is the better of two."""
    times: list[float] = []
    while len(times) < 2 and sum(times) < _BRIEF:
        start = now()
        with suppress(_Capped):
            try:
                signal.setitimer(signal.ITIMER_VIRTUAL, cap)
                run()
            finally:
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        times.append(now() - start)
    return min(times)


def _of_signals(options: dict[str, Any], rows: Any) -> dict[str, Any]:
    own = [name for name in options if name in ("noise", "x0") or np.ndim(options[name]) == 2]
    return options | {name: options[name][rows] for name in own}


def ours(A: np.ndarray, Y: np.ndarray, options: dict[str, Any], cap: float, patience: float) -> float:
    """A batch that would pass the cap is charged by a compiled sample. Any run ends after `patience`."""

    def run(count: int) -> float:
        own = _of_signals(options, slice(count))
        return seconds(
            lambda: unrolled.solve(A, Y[:count], threads=1, **own), patience * count / len(Y) + cap
        )

    if len(Y) > _SAMPLE:
        with running(compiled=True):
            few, more = run(_SAMPLE // 4), run(_SAMPLE)
        estimate = more + max(more - few, more / 4) / 0.75 * (len(Y) / _SAMPLE - 1)
        if estimate > cap:
            return estimate
    return run(len(Y))


def peer(A: np.ndarray, Y: np.ndarray, options: dict[str, Any]) -> float:
    """It runs on the first signals, and is charged for the rest at that rate."""
    start, done = now(), 0
    while not done or now() - start < _PEER_SECONDS:
        by_peer(A, Y[done % len(Y)], _of_signals(options, done % len(Y)))
        done += 1
    return (now() - start) / done * len(Y)


def measure(settings: argparse.Namespace, cells: dict[str, Any]) -> None:
    """Add the cells that are missing, each with its three times, or None if its options do not combine."""
    plain: dict[tuple[Any, ...], float] = {}
    for (kind, shape), count, names in product(SHAPES.items(), COUNTS, choices()):
        name = f"{kind}, {count}: {' + '.join(names)}"
        if name in cells or not {*settings.words} <= {kind, str(count), *names}:
            continue
        A, whole, Y, options = draw(np.multiply(shape, settings.scale), count, names, settings.seed)
        data = (kind, count, "poisson" in names)
        if data not in plain:
            plain[data] = seconds(lambda: unrolled.solve(A, whole, threads=1), 60)  # noqa: B023
        theirs = peer(A, Y, options)
        try:
            patience = 2 * CLIFF * max(plain[data], theirs)
            cells[name] = [ours(A, Y, options, settings.cap, patience), plain[data], theirs]
        except unrolled.InputError:
            cells[name] = None
        if settings.record:
            with settings.record.open("a") as file:
                print(json.dumps({name: cells[name]}), file=file)


def report(cells: dict[str, Any], shown: int) -> None:
    ratios = {name: times[0] / max(times[1:]) for name, times in cells.items() if times}
    print(f"{'cell':44} {'ours, ms':>10} {'plain':>9} {'peer':>9} {'ratio':>6}")
    for name in sorted(ratios, key=ratios.__getitem__, reverse=True)[:shown]:
        print(
            "{:44} {:10.1f} {:9.1f} {:9.1f} {:6.1f}".format(
                name, *np.multiply(cells[name], 1e3), ratios[name]
            )
        )
    cliffs, median = sum(ratio > CLIFF for ratio in ratios.values()), np.median([*ratios.values()])
    print(f"Of {len(ratios)} cells, {cliffs} have a ratio above {CLIFF}. The median is {median:.1f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="shapes, numbers of signals and options, such as: wide 30 k")
    parser.add_argument("--record", type=Path, help="a file to add each cell to, and to resume from")
    parser.add_argument("--cap", type=float, default=0.2, help="seconds, past which a batch is estimated")
    parser.add_argument("--scale", type=int, default=1, help="multiply the rows and the columns by this")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show", type=int, default=40, help="how many cells to list")
    settings, cells = parser.parse_args(), {}
    if settings.record and settings.record.exists():
        for line in settings.record.read_text().splitlines():
            cells |= json.loads(line)
    compile_kernels()
    signal.signal(signal.SIGVTALRM, _stop)
    with warnings.catch_warnings(action="ignore"):
        measure(settings, cells)
    report(cells, settings.show)


if __name__ == "__main__":
    main()
