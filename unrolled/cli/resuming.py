"""Taking up a training run again: its settings, its earlier results, and the way out of it."""

import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from unrolled.cli.config import Config, lookup
from unrolled.cli.run_record import RunRecord
from unrolled.cli.settings import file_digest
from unrolled.cli.training_sweep import SWEEP_FOLDER, has_sweep
from unrolled.core.checks import as_count
from unrolled.core.errors import InputError
from unrolled.training.checkpoints import LAST, read_checkpoint

MODEL = "model.pt"
_REPORTS = ("comparison", "error_by_layer", "schedule", "success_by_k")
_GROUPS = ("data", "trainer", "logger", "evaluation", "sweep")  # a network has its own defaults
_PLACEMENT = ("resume", "workers", "scheduler")  # they say where work is done, and change no result


def resumed_config(saved: RunRecord, config: Config, overridden: Sequence[str], folder: Path) -> Config:
    """The run's own settings. `config` gives the keys that are newer than the run, and a new length."""
    own = saved.config | {"output_dir": str(folder)}
    for key in overridden:
        if key not in (*_PLACEMENT, "trainer.max_steps") and (
            key == "experiment" or lookup(config, key) != lookup(own, key)
        ):
            raise InputError(
                f"{key} cannot be set with resume: the settings come from the run itself, and only "
                "trainer.max_steps may change. Leave it out, or start a new run."
            )
    resumed: Config = config | own | {group: config[group] | own.get(group, {}) for group in _GROUPS}
    resumed |= {key: config[key] for key in _PLACEMENT if key in overridden} | {"resume": None}
    if "trainer.max_steps" in overridden:
        checkpoints = [place / LAST for place in _model_folders(resumed, folder)]
        done = max((read_checkpoint(path)["global_step"] for path in checkpoints if path.exists()), default=0)
        resumed["trainer"]["max_steps"] = as_count(config["trainer"]["max_steps"], "trainer.max_steps", done)
    for key, digest in saved.sha256.items():
        if file_digest(resumed, key) != digest:
            raise InputError(
                f"data.{key}={resumed['data'][key]} has changed since the run began. Start anew."
            )
    return resumed


def set_results_aside(config: Config, folder: Path) -> None:
    """Move what the run with this config has finished out of the way of a longer one."""
    steps = config["trainer"]["max_steps"]
    if has_sweep(folder):
        (folder / SWEEP_FOLDER).rename(folder / f"{SWEEP_FOLDER}_at_step_{steps}")
    shelf = folder / f"results_at_step_{steps}"
    models = [place / MODEL for place in _model_folders(config, folder)]
    for path in filter(Path.exists, _report_files(folder) + models):
        target = shelf / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.replace(target)
    if shelf.exists():
        print(f"The earlier results are now in {shelf}", file=sys.stderr)


def has_comparison(folder: Path) -> bool:
    """Whether the comparison was written to its end: its table is the last file to take its place."""
    return (folder / "comparison.csv").exists()


@contextmanager
def interruptible(folder: Path) -> Iterator[None]:
    """End on Ctrl-C or SIGTERM with status 1 and the command that continues the run."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    # Lightning leaves Ctrl-C ignored after the first one, so that handler is put back too.
    handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM) if in_main_thread}
    if in_main_thread:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except (KeyboardInterrupt, SystemExit):  # Lightning turns the first into the second
        raise SystemExit(f"Interrupted. Continue with: unrolled train resume={folder}") from None
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _model_folders(config: Config, folder: Path) -> list[Path]:
    return [folder, *(folder / name for name in config.get("rivals", []))]


def _report_files(folder: Path) -> list[Path]:
    return [folder / f"{name}.{kind}" for name in _REPORTS for kind in ("csv", "png")]
