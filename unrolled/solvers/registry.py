"""From a method's name to something that runs."""

import inspect
from collections.abc import Callable
from typing import Any

from unrolled import classic
from unrolled.core.checks import as_choice
from unrolled.core.errors import InputError
from unrolled.solvers.least_squares import NNLS
from unrolled.solvers.matrix import UnitMatrix
from unrolled.solvers.message_passing import VAMP
from unrolled.solvers.method import Method
from unrolled.solvers.reference import Reference
from unrolled.solvers.thresholding import NDRT, NDRTP, RHT, RHTP, Thresholding

FAST: dict[str, type[Method]] = {method.name: method for method in (NDRT, NDRTP, RHT, RHTP, NNLS, VAMP)}


def build_method(method: Any, matrix: UnitMatrix, k: int | None, options: dict[str, Any]) -> Method:
    if not isinstance(method, str) or method.endswith(".pt"):
        from unrolled.solvers.learned import Learned  # only networks need torch

        check_options("a network", Learned, options)
        return Learned(matrix, k, method, **options)
    name = as_choice(method, "method", dict.fromkeys(["auto", *FAST, *classic.METHODS]))
    if name == "auto":
        name = "nnls" if k is None else "ndrtp"
    if name not in FAST or not matrix.is_dense or "pursuit" in options:
        check_options(name, classic.METHODS[name], options)
        return Reference(name, matrix, k, **options)
    check_options(name, FAST[name], options)
    if issubclass(FAST[name], Thresholding) and k is not None and k >= min(matrix.m, matrix.n):
        return NNLS(matrix, k)  # its answer never has more nonzeros, so it is the exact solution
    return FAST[name](matrix, k, **options)


def check_options(name: str, function: Callable[..., Any], options: dict[str, Any]) -> None:
    parameters = inspect.signature(function).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for option in options.keys() - known:
        own = f"Its own options are: {', '.join(known)}." if known else "It has no options of its own."
        raise InputError(
            f"method={name!r} has no option {option!r}. {own} See help(unrolled.Solver) for the rest."
        )
