"""The sweep that ends a training run whose config has one, with the trained models among its methods."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from unrolled.cli.config import Config
from unrolled.cli.settings import read_section
from unrolled.cli.sweep_config import resolved
from unrolled.cli.sweep_run import chosen_executor, run_sweep
from unrolled.data import Problem
from unrolled.evaluation.sweep.journal import JOURNAL
from unrolled.evaluation.sweep.plan import Plan, SweepSettings

SWEEP_FOLDER = "sweep"


class TrainingSweep:
    """A sweep that is checked before the training and run after it."""

    def __init__(self, config: Config, overridden: Sequence[str], problem: Problem, folder: Path) -> None:
        self.config, self.folder = config, folder / SWEEP_FOLDER
        self.overridden = [key for key in overridden if key != "data.k"]  # the k to train at pins no axis
        chosen_executor(config)
        settings = read_section(resolved(config, self.overridden, {}), "sweep", SweepSettings)
        Plan(settings, problem.spec, problem.seed, None if problem.spec.path is None else problem.A)

    def run(self, models: Mapping[str, Path]) -> None:
        """Run the sweep with these model files, by label, unless it has been started before."""
        if has_sweep(self.folder.parent):
            print(f"The sweep was started before. Finish it with: unrolled evaluate resume={self.folder}")
        else:
            run_sweep(self.config, self.folder, models, self.overridden)


def has_sweep(run: Path) -> bool:
    """Whether the run in this folder has reached its sweep."""
    return (run / SWEEP_FOLDER / JOURNAL).exists()
