"""The comparison that ends both commands."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from unrolled.cli.settings import EvaluationSettings
from unrolled.data import Problem
from unrolled.evaluation.comparison import Comparison, compare
from unrolled.nn.network import Network


@dataclass(frozen=True)
class Run:
    """What a command made: its folder, the network under study and the comparison."""

    output_dir: Path
    network: Network
    comparison: Comparison


def report(
    problem: Problem,
    networks: Mapping[str, Network],
    settings: EvaluationSettings,
    folder: Path,
    write: bool = True,
) -> Run:
    """Compare the networks, by label, on test signals, print the table and write the files."""
    comparison = compare(problem, networks, **dataclasses.asdict(settings))
    comparison.print()
    if write:
        comparison.write(folder)
    print(f"Results are in {folder}")
    return Run(folder, next(iter(networks.values())), comparison)
