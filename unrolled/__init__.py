"""Recover a nonnegative sparse x from y = A x + e.

Names load on first use, so that ``import unrolled`` is instant and torch is paid for only when needed.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unrolled import classic, nn
    from unrolled.core.diagnostics import diagnose
    from unrolled.core.errors import InputError
    from unrolled.core.result import Result, Status
    from unrolled.nn.model_file import load
    from unrolled.solvers.solver import Solver, solve

__version__ = "0.1.0"
__all__ = ["InputError", "Result", "Solver", "Status", "classic", "diagnose", "load", "nn", "solve"]

_HOMES = {
    "InputError": "core.errors",
    "Result": "core.result",
    "Solver": "solvers.solver",
    "Status": "core.result",
    "diagnose": "core.diagnostics",
    "load": "nn.model_file",
    "solve": "solvers.solver",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"unrolled.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"unrolled.{name}")
    raise AttributeError(f"module 'unrolled' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
