"""From the `method` and the `loss` that were asked for to the stages of that method."""

import inspect
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cache
from typing import Any, NoReturn

from unrolled.classic import REFERENCES
from unrolled.core.arrays import Array
from unrolled.core.checks import as_choice
from unrolled.core.errors import InputError, option
from unrolled.core.layout import Shape
from unrolled.core.methods import METHODS, Forms, Method, Needs
from unrolled.losses import LOSSES, Loss
from unrolled.losses.l1 import L1
from unrolled.operators import Operator
from unrolled.solvers.methods.auto import Auto
from unrolled.solvers.methods.least_deviation import NNLAD
from unrolled.solvers.problem import Problem
from unrolled.solvers.reference import Reference
from unrolled.solvers.stage import Stage
from unrolled.solvers.standard_form import standard_form

FAST = Forms("fast", "unrolled.solvers.methods")

# These two describe x, so they go into the problem.
_SELECTION = ("keep", "prune")
_SHARED_OPTIONS = (
    *("loss", "weights", "missing", "sum_to_one", "upper", "free", "ridge", "smooth"),
    *("background", "tol", "threads", "noise", "sparse", "progress"),
)


@dataclass(frozen=True)
class Choice:
    """A method's record or else a network, with its own options and the loss that it is to lower."""

    record: Method | None
    network: Any
    options: dict[str, Any]
    loss: Loss

    def __reduce__(self) -> tuple[Any, ...]:
        return choose, (self.network or self.name, self.loss.name, self.options)

    @property
    def name(self) -> str:
        return f"{self.network.name} network" if self.record is None else self.record.name

    @property
    def fast(self) -> Any:
        return self.record and self.record.fast

    @property
    def is_auto(self) -> bool:
        return self.fast is Auto

    @property
    def is_general(self) -> bool:
        """Whether it promises an optimum and no particular way to it."""
        return bool(self.fast and self.fast.is_general and self.options.keys() <= {*_SELECTION, "max_iter"})

    @property
    def is_search(self) -> bool:
        """Whether it looks for a support, on which x can then be refitted."""
        return self.record is None or "k" in self.record.arguments or bool(self.fast and self.fast.is_search)

    @property
    def needs_given_problem(self) -> bool:
        """Whether it is a network that deals with the loss, the weights and the background itself."""
        return getattr(self.network, "_needs_given_problem", False)

    def moved_to(self, A: Any, y_shape: Shape | None, background: str | None) -> "Choice":
        if self.network is None:
            return self
        from unrolled.solvers.estimated import moved_to  # only networks need torch

        return replace(self, network=moved_to(self.network, A, y_shape, background))

    @property
    def limit(self) -> dict[str, Any]:
        return {} if self.options.get("max_iter") is None else {"max_iter": self.options["max_iter"]}

    def prunes_by_default(self, A: Operator, is_wide: Array, knows_noise: bool) -> Any:
        if self.fast and (self.is_general or self.fast.serves(A)):
            return self.fast.prunes_by_default(is_wide, knows_noise)
        return self.is_search

    @property
    def needs_entries(self) -> bool:
        """Whether it runs only on a dense A, so that any other must be read into one."""
        return self.record is not None and Needs.DENSE in self.record.needs and not self.is_general

    def check_options(self) -> None:
        """Refuse those that no form of the method takes."""
        if self.record is None:
            _check_options("a network", ["max_iter"], self.options)
        else:
            _check_options(_label(self.record), _options_of(self.record, bool(self.fast)), self.options)

    def stages(self, problem: Problem) -> list[Stage]:
        """The fast form where it serves this matrix and these options, and else the reference."""
        options = {name: value for name, value in self.options.items() if name not in _SELECTION}
        if self.record is None:
            from unrolled.solvers.learned import Learned  # only networks need torch

            return [Learned(problem, self.network, **options)]
        record, A = self.record, standard_form(problem).measured
        if record.fast and record.fast.serves(A) and options.keys() <= set(_keywords(record.fast)):
            return record.fast(problem, **options).stages()
        _check_options(_label(record), _options_of(record, False), options)
        return [Reference(problem, record, **options)]


def choose(method: Any, loss: str, options: dict[str, Any]) -> Choice:
    """The default loss leaves a method its own."""
    found, wanted = _find(method), LOSSES[as_choice(loss, "loss", LOSSES)]
    if not isinstance(found, Method):
        record, network, own = None, found, LOSSES[found.loss]
        if wanted.is_quadratic or wanted is own:
            return Choice(record, network, options, own)
        is_squares = True
    else:
        record, network = METHODS[NNLAD.name] if found.fast is Auto and not wanted.is_smooth else found, None
        if not wanted.is_smooth and "norm" in record.arguments:
            options = {"norm": 1} | options
        is_squares = record.norm(options) == 2
    if network is not None or (not wanted.is_smooth and is_squares):
        given, auto = option("method", found.name), option("method", "auto")
        raise InputError(f"{option('loss')} is {loss!r}, which {given} does not minimise. Use {auto}.")
    return Choice(
        record, network, options, LOSSES[L1.name] if wanted.is_quadratic and not is_squares else wanted
    )


def named_method(name: str, setting: str = "method") -> Method:
    """The record of a method that `solve` can run."""
    return METHODS[as_choice(name, setting, sorted({*FAST, *REFERENCES}))]


def refuse(first: str, second: str, reason: str, way_out: str) -> NoReturn:
    raise InputError(f"{first} cannot be combined with {second}: {reason}. {way_out}.")


def _find(method: Any) -> Any:
    """The record that a name stands for, or else the network that was given or is in the file."""
    if isinstance(method, str) and not method.endswith(".pt"):
        return named_method(method)
    from unrolled.nn.model_file import Network, load  # only networks need torch

    if not isinstance(method, Network | str | os.PathLike):
        raise InputError(f"method is {method!r}, but must be a name, a network or the path of a model.pt.")
    return method if isinstance(method, Network) else load(method)


def _options_of(record: Method, with_fast: bool) -> list[str]:
    # A callback would see iterates without their units, so it is left to unrolled.classic.
    names = set(_keywords(record.reference) if record.reference else ()) - {"callback"}
    if with_fast:
        names |= {*_keywords(record.fast), *record.fast.selection}
    return sorted(names)


@cache
def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


def _label(record: Method) -> str:
    return repr(record.name) + (f" (loss={record.loss!r})" if record.loss != "l2" else "")


def _check_options(method: str, known: Collection[str], options: dict[str, Any]) -> None:
    for name in options.keys() - set(known):
        close = get_close_matches(name, [*known, *_SHARED_OPTIONS], n=1)
        own = f"Its own options for this A are: {', '.join(map(option, known))}."
        own = own if known else "It has none of its own."
        shared = option("help", in_python="help(unrolled.Solver)")
        hint = f"Did you mean {close[0]!r}?" if close else f"{shared} lists the shared ones."
        raise InputError(f"Method {method} has no option {option(name, in_python=repr(name))}. {own} {hint}")
