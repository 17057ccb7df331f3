"""``unrolled evaluate``. The modules that need torch are imported only once there is a job to run."""

from collections.abc import Sequence

from unrolled.cli.config import SWEEP_KEYS, UNSET, Config, launch, lookup


def main(arguments: Sequence[str]) -> None:
    """Run the command line."""
    launch("evaluate", _job, arguments)


def _job(config: Config, overridden: Sequence[str]) -> None:
    asked = any(key.partition(".")[0] in SWEEP_KEYS for key in overridden)
    if asked or lookup(config, "sweep.methods") not in ({}, UNSET):
        from unrolled.cli.sweep_run import sweep

        sweep(config, overridden)
    else:
        from unrolled.cli.evaluation_run import evaluate

        evaluate(config, overridden)
