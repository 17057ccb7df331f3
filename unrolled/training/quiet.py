"""Holding back Lightning's banners and tips. Errors and other warnings still show."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch.utilities.warnings import PossibleUserWarning

_LOGGERS = [logging.getLogger(f"lightning.{package}") for package in ("pytorch", "fabric")]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning for a while, and then leave the process as it was."""
    levels = [logger.level for logger in _LOGGERS]
    try:
        with warnings.catch_warnings():
            silence_lightning()
            yield
    finally:
        for logger, level in zip(_LOGGERS, levels, strict=True):
            logger.setLevel(level)


def silence_lightning() -> None:
    """Silence Lightning for the rest of this process."""
    for logger in _LOGGERS:
        logger.setLevel(logging.WARNING)
    warnings.simplefilter("ignore", PossibleUserWarning)
    # Names that the newest torch deprecates, and whose successors the oldest one supported lacks.
    warnings.filterwarnings("ignore", message=".*(LeafSpec|broadcast_buffers)")
