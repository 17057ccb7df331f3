"""The error that bad input raises, and the import of optional packages."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. The message says what was given, what is needed and what to do."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the package {module!r}. In a checkout of unrolled, run: pip install '.[{extra}]'"
        ) from error
