"""The cells that the settings of a sweep ask for, with its contenders and its plots."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from unrolled.core.arrays import Array, Matrix
from unrolled.core.checks import as_choice, as_count, as_positive
from unrolled.core.errors import InputError
from unrolled.core.methods import METHODS
from unrolled.core.spectrum import Factors, thin_svd
from unrolled.data.matrices import MATRICES
from unrolled.data.problem import settings_of
from unrolled.data.spec import DataSpec, check_shape
from unrolled.evaluation.contenders import KINDS, Classic, Contender, Model, Solve
from unrolled.evaluation.measures import ORACLES
from unrolled.evaluation.settings import SweepSettings, as_mapping
from unrolled.evaluation.sweep import grid
from unrolled.evaluation.sweep.grid import Point

ITERATION = "iteration"  # the axis that sweep.trace adds
_MATRIX_KEYS = {"matrix"}.union(*map(settings_of, MATRICES.values())) - {"shape"}  # which blobs read too
_MATRIX_AXES = (grid.M_OVER_N, *(f"data.{key}" for key in _MATRIX_KEYS))


@dataclass(frozen=True)
class Plot:
    """One entry of ``sweep.plots``: metrics `y` against `x`, or with `colour` a map over two axes."""

    x: str
    y: list[str]
    colour: str | None = None
    panels: str | None = None
    log: list[str] = field(default_factory=list)
    min_success: float = 0.0


class Cell(NamedTuple):
    """The unit of work and of recording: one method on one trial at one point."""

    method: str
    point: Point
    trial: int

    @property
    def key(self) -> str:
        return json.dumps(self, sort_keys=True)


class Plan:
    """Everything that a worker needs to run any cell. `A` is the user's own matrix, if there is one.

    Attributes
    ----------
    points, contenders, rivals
        By a method's label: where it runs, what runs, and whose accuracy it races to, if it has ``until``.
    """

    def __init__(self, settings: SweepSettings, spec: DataSpec, seed: int, A: Matrix | None = None) -> None:
        self.settings, self.seed, self.A = settings, as_count(seed, "seed"), A
        self.spec = spec if A is None else dataclasses.replace(spec, m=A.shape[0], n=A.shape[1])
        self.points = grid.points_by_method(settings)
        entries = {str(label): entry for label, entry in settings.methods.items()}
        self.contenders = {label: self._contender(label, entry) for label, entry in entries.items()}
        self.rivals = {
            label: self.contenders[as_choice(entry["until"], f"sweep.methods.{label}.until", self.contenders)]
            for label, entry in entries.items()
            if entry.get("until") is not None
        }
        self.axes = list(dict.fromkeys(axis for own in self.points.values() for at in own for axis in at))
        self.axes += [ITERATION] if settings.trace else []
        self._factorised: tuple[Array, Factors] | None = None
        self._check()
        plots = as_mapping(settings.plots, "sweep.plots")
        self.plots = {name: self._plot(name, entry) for name, entry in plots.items() if entry is not None}
        if not plots and self.axes:
            self.plots = {"sweep": Plot(self.axes[-1], settings.metrics)}

    def cells(self) -> list[Cell]:
        """Trial by trial, so that an interrupted sweep has covered the whole grid evenly."""
        return [
            Cell(label, point, trial)
            for trial in range(self.settings.trials)
            for label, own in self.points.items()
            for point in own
        ]

    def svd_of(self, A: Array) -> Factors:
        """The SVD of a trial's matrix. Cells come trial by trial, so the last one nearly always serves."""
        last = self._factorised  # read once, since a worker's threads share the plan
        if last is None or not np.array_equal(last[0], A):
            last = self._factorised = A, thin_svd(A)
        return last[1]

    def _check(self) -> None:
        if self.spec.signals is not None:
            raise InputError("A sweep draws its signals, so it cannot go with data.signals. Leave one out.")
        if self.A is not None and (fixed := [axis for axis in self.axes if axis in _MATRIX_AXES]):
            raise InputError(f"The sweep varies {fixed[0]}, but data.path fixes the matrix. Leave one out.")
        for own in self.points.values():
            for point in own:
                check_shape(grid.spec_at(self.spec, point))
        if self.settings.levels and ("data.k" not in self.axes or "success" not in self.settings.metrics):
            raise InputError("sweep.levels needs the axis data.k and the metric success. Set it to [].")

    def _contender(self, label: str, entry: Any) -> Contender:
        """Read one entry of ``sweep.methods``, whose keys docs/evaluating.md explains."""
        key = f"sweep.methods.{label}"
        entry = as_mapping(entry, key, (*KINDS, "options", "oracle", "told_k", "until", "grid"))
        kinds = [kind for kind in KINDS if entry.get(kind) is not None]
        if len(kinds) != 1:
            raise InputError(f"{key} needs exactly one of {', '.join(KINDS)}, as in {{classic: ndrtp}}.")
        options, oracle = (as_mapping(entry.get(name), f"{key}.{name}") for name in ("options", "oracle"))
        for option, quantity in oracle.items():
            as_choice(quantity, f"{key}.oracle.{option}", ORACLES)
        contender = KINDS[kinds[0]](str(entry[kinds[0]]), options, oracle)
        if (told_k := entry.get("told_k", True)) is False and isinstance(contender, Solve):
            contender.options = options | {"k": None}
        elif told_k is not True:
            raise InputError(f"{key}.told_k is {told_k!r}, but must be true, or false for a solve method.")
        contender.prepare(key, {name for point in self.points[label] for name in grid.part(point, "options")})

        races, traced = entry.get("until") is not None, bool(self.settings.trace)
        is_iterative = isinstance(contender, Classic) and "callback" in METHODS[contender.name].arguments
        if (races or (traced and not isinstance(contender, Model))) and not is_iterative:
            raise InputError(f"sweep.trace and until need an iterative classic solver, but {key} is not one.")
        if races and traced:
            raise InputError(f"{key}.until cannot go with sweep.trace. Keep one.")
        return contender

    def _plot(self, name: str, entry: Any) -> Plot:
        key, metrics = f"sweep.plots.{name}", self.settings.metrics
        if not str(name).replace("-", "_").isidentifier():
            raise InputError(f"{key} names a file, so it must be made of letters, digits, _ and -.")
        entry = dict(as_mapping(entry, key, [each.name for each in dataclasses.fields(Plot)]))
        for listed in ("y", "log"):
            entry[listed] = grid.read_values(entry[listed], f"{key}.{listed}") if entry.get(listed) else []
        plot = Plot(**{"x": ""} | entry)
        as_choice(plot.x, f"{key}.x", self.axes if plot.colour else [*self.axes, *metrics])
        for y in plot.y or [""]:
            as_choice(y, f"{key}.y", self.axes if plot.colour else metrics)
        for logarithmic in plot.log:
            as_choice(logarithmic, f"{key}.log", [plot.x, *plot.y])
        if plot.colour is not None:
            as_choice(plot.colour, f"{key}.colour", metrics)
        if plot.panels is not None:
            as_choice(plot.panels, f"{key}.panels", ["method", *self.axes])
        if as_positive(plot.min_success, f"{key}.min_success", or_zero=True) and "success" not in metrics:
            raise InputError(f"{key}.min_success needs success among sweep.metrics. Add it.")
        return plot
