"""``unrolled evaluate``. The modules that need torch are imported only once there is a job to run."""

from collections.abc import Sequence

from unrolled.cli.config import RIVAL_KEYS, SWEEP_KEYS, Config, launch, wants_sweep


def main(arguments: Sequence[str]) -> None:
    """Run the command line."""
    launch("evaluate", _job, arguments)


def _job(config: Config, overridden: Sequence[str]) -> None:
    asked = any(key.partition(".")[0] in SWEEP_KEYS for key in overridden)
    if asked or wants_sweep(config):
        from unrolled.cli.sweep_run import sweep

        sweep({key: value for key, value in config.items() if key not in RIVAL_KEYS}, overridden)
    else:
        from unrolled.cli.evaluation_run import evaluate

        evaluate(config, overridden)
