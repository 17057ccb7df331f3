"""python -m benchmarks [PART ...]: race `solve` against its peers, and write a table and a plot."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from threadpoolctl import ThreadpoolController

from benchmarks import first_answer, long_signals, scaling
from benchmarks.data import DATA
from benchmarks.race import Timing, fastest, race
from benchmarks.reading import compare_reading
from benchmarks.works import WORKS
from unrolled.evaluation.plots import COLOURS, panels
from unrolled.evaluation.tables import text_table, write_csv

Row = dict[str, Any]

PARTS = [*WORKS, "first", "compile", "growth", "reading", "pruning", "sizes"]
# A small job may take four times as long as a Python that calls SciPy once.
_FIRST_ANSWER = 1 / 4


def _row(work: str, peer: str, peer_ms: float, our_ms: float, target: float) -> Row:
    times = {"peer_ms": peer_ms, "our_ms": our_ms}
    return {"work": work, "peer": peer, **times, "times_as_fast": peer_ms / our_ms, "target": target}


def _milliseconds(timing: Timing | None) -> float:
    """For a signal. A contender that is not right enough has no time."""
    return 1e3 * timing.seconds / len(timing.work.Y) if timing and timing.counts else np.nan


def measure(name: str, threads: int, rounds: int) -> tuple[Row, list[Row]]:
    """The ratio, and every contender's own figures."""
    work = WORKS[name]()
    ours, peers = race(work, threads, rounds)
    details = [
        {"work": work.title, "contender": each.contender.name, "seconds": each.seconds}
        | {"signals_run": each.signals, "share_right": each.share_right, "counts": each.counts}
        for each in (ours, *peers)
    ]
    peer = fastest(peers)
    label = peer.contender.name if peer else "no peer counts"
    return _row(work.title, label, _milliseconds(peer), _milliseconds(ours), work.target), details


def plot(path: Path, rows: list[Row]) -> None:
    with panels(path, "Speed against the fastest peer that is as right", 1) as (panel,):
        places, ratios = np.arange(len(rows)), np.array([row["times_as_fast"] for row in rows])
        panel.barh(places, ratios - 1, left=1, color=np.where(ratios < 1, COLOURS[1], COLOURS[0]), height=0.6)
        for place, ratio in zip(places, ratios, strict=True):
            panel.annotate(
                f"{ratio:.2g}", (max(ratio, 1), place), (4, 0), textcoords="offset points", va="center"
            )
        panel.axvline(1, color="black", linewidth=1)
        panel.set(xscale="log", xlim=(0.1, 200), xlabel="times as fast as the peer", axisbelow=True)
        panel.set_xticks([0.3, 1, 3, 10, 30, 100], ["0.3", "1", "3", "10", "30", "100"])
        panel.set_yticks(places, [row["work"] for row in rows])
        panel.invert_yaxis()


def report(console: Console, path: Path, rows: list[Row]) -> None:
    write_csv(path, rows)
    cells = [[value if isinstance(value, str) else f"{value:.3g}" for value in row.values()] for row in rows]
    console.print(text_table(list(rows[0]), [cells]))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    parts, console = options.parts or PARTS, Console(width=170)
    # A library that does not know the processor falls back on slow kernels, which would flatter the others.
    for blas in ThreadpoolController().select(internal_api="openblas").info():
        console.print(f"{Path(blas['filepath']).parent.name}: OpenBLAS runs {blas['architecture']} kernels")
    rows: list[Row] = []
    details: list[Row] = []
    for name in (part for part in parts if part in WORKS):
        if name.startswith(("usgs", "calcium")) and not DATA.is_dir():
            console.print(f"Skipping {name}: set UNROLLED_DATA to the folder of the public data sets.")
            continue
        console.print(f"Racing {name}")
        row, more = measure(name, options.threads, options.rounds)
        rows, details = [*rows, row], details + more
        write_csv(options.output / "contenders.csv", details)
    if "first" in parts:
        for job, (ours, peer) in first_answer.small_jobs(options.rounds).items():
            rows.append(
                _row(f"new process: {job}", "SciPy nnls, once", 1e3 * peer, 1e3 * ours, _FIRST_ANSWER)
            )
    if rows:
        report(console, options.output / "ratios.csv", rows)
        plot(options.output / "ratios.png", rows)
        console.print(f"Files are in {options.output}.")
    if "compile" in parts:
        console.print(f"Compiling amp, vamp and swap takes {first_answer.compiling():.0f} s.")
    if "growth" in parts:
        scaling.threads()
        scaling.signals()
        scaling.memory()
    if "pruning" in parts:
        report(console, options.output / "pruning.csv", long_signals.pruning())
    if "sizes" in parts:
        report(console, options.output / "sizes.csv", long_signals.sizes())
    if "reading" in parts:
        report(console, options.output / "reading.csv", compare_reading(options.rounds))


if __name__ == "__main__":
    main()
