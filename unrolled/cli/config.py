"""Hydra, kept to one file: command lines go in, plain dictionaries come out."""

import functools
import multiprocessing
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unrolled.core.atomic import atomic_path
from unrolled.core.errors import InputError

Config = dict[str, Any]
Job = Callable[[Config, Sequence[str]], object]  # takes a config and the keys named on the command line

UNSET = "???"
EVALUATE_KEYS = ("data", "model", "trainer", "evaluation", "seed", "output_dir", "checkpoint")
SWEEP_KEYS = ("sweep", "protocol", "methods", "workers", "scheduler", "resume")
RIVAL_KEYS = ("rivals", "rival_settings")  # of `train`, though an experiment brings them to `evaluate`

# conf/ is inside the package in a wheel, and beside it in a checkout.
_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


class _Refusal(BaseException):
    """Carries an error that is meant for the user past Hydra, which would report it as a crash of the job."""


def compose(command: str, overrides: Sequence[str] = ()) -> Config:
    """The config that ``unrolled COMMAND OVERRIDES`` would run, for calling the command from Python."""
    with _short_errors(), hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return _plain(hydra.compose(command, list(map(_quoted, overrides))))


def launch(command: str, job: Job, arguments: Sequence[str]) -> None:
    """Hand a command line to Hydra, which calls `job` once, or once for each point of a sweep."""

    @hydra.main(config_path=str(CONFIG_DIR), config_name=command, version_base="1.3")
    def task(config: DictConfig) -> None:
        state = HydraConfig.get()
        plain = _plain(config)
        if state.mode == RunMode.MULTIRUN:
            plain["output_dir"] = state.runtime.output_dir
            print(f"Job {state.job.num}: {' '.join(state.overrides.task)}", file=sys.stderr)
            if multiprocessing.get_start_method(allow_none=True) == "loky":
                # A job's own processes would inherit joblib's start method, which they do not know.
                multiprocessing.set_start_method("spawn", force=True)
        try:
            job(plain, [override.split("=")[0].lstrip("+~") for override in state.overrides.task])
        except (InputError, ImportError, OSError) as error:
            if state.mode != RunMode.MULTIRUN:
                raise _Refusal(error) from None
            # Hydra lets the other jobs finish, and then raises the first error.
            print(f"Job {state.job.num} failed: {error}", file=sys.stderr)
            raise

    # Hydra's parser refuses a flag between two overrides.
    arguments = sorted(map(_quoted, arguments), key=lambda argument: argument not in ("-m", "--multirun"))
    # Hydra reads sys.argv, and prints tracebacks itself unless told to pass errors on.
    argv, sys.argv = sys.argv, [f"unrolled {command}", *arguments]
    try:
        with _short_errors(), env_override({"HYDRA_FULL_ERROR": "1"}):
            task()
    except _Refusal as refusal:
        (error,) = refusal.args
        raise error from error.__cause__
    finally:
        sys.argv = argv


def lookup(config: Config, key: str) -> Any:
    """The value under a dotted key, or UNSET."""
    return functools.reduce(
        lambda node, name: node.get(name, UNSET) if isinstance(node, dict) else UNSET, key.split("."), config
    )


def wants_sweep(config: Config) -> bool:
    """Whether an experiment, or ``methods=``, has named the methods of a sweep."""
    return config.get("methods") is not None or lookup(config, "sweep.methods") not in ({}, UNSET)


def chosen_experiment() -> str | None:
    """The ``experiment=`` of the command line that is running, if any."""
    return HydraConfig.get().runtime.choices.get("experiment") if HydraConfig.initialized() else None


def model_options() -> dict[str, Config]:
    """The settings of each option of the `model` group."""
    files = sorted(CONFIG_DIR.glob("model/*.yaml"))
    return {path.stem: _plain(cast(DictConfig, OmegaConf.load(path))) for path in files}


def write_config(config: Config, folder: Path) -> None:
    """Leave the settings of a run in its folder, as config.yaml."""
    with atomic_path(folder / "config.yaml") as temporary:
        temporary.write_text(OmegaConf.to_yaml(config), encoding="utf-8")


def _quoted(override: str) -> str:
    """Quote ``file:variable[slice]``, whose brackets Hydra would take for a list."""
    return re.sub(r"^(data\.(?:path|signals|measurements))=([^'\"\[]+\[[^\[\]]*\])$", r"\1='\2'", override)


def _plain(config: DictConfig) -> Config:
    return cast(Config, OmegaConf.to_container(config, resolve=True))


@contextmanager
def _short_errors() -> Iterator[None]:
    """Turn the errors of Hydra and OmegaConf into an InputError of a few lines."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).split("Config search path:")[0].strip()
        message = re.sub(
            r"\s*To append to your config use.*", " There is no such setting; see --help.", message
        )
        if override := getattr(error, "override", None):
            message = f"Cannot read the override {override}: {message}"
        raise InputError(message) from error
