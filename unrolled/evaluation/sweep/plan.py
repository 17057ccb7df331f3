"""The checked settings of a sweep, and the cells that they ask for."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from unrolled.core.arrays import Matrix
from unrolled.core.checks import as_choice, as_count, as_positive
from unrolled.core.errors import InputError
from unrolled.data.spec import DataSpec, check_shape
from unrolled.evaluation.sweep import grid
from unrolled.evaluation.sweep.grid import Point, as_mapping
from unrolled.evaluation.sweep.measures import METRICS
from unrolled.evaluation.sweep.methods import Method

ITERATION = "iteration"  # the axis that sweep.trace adds
_MATRIX_KEYS = ("m", "n", "matrix", "negative_share", "density", "degree", "condition")
_MATRIX_AXES = (grid.M_OVER_N, *(f"data.{key}" for key in _MATRIX_KEYS))


@dataclass(kw_only=True)
class SweepSettings:
    """The keys of the `sweep` section, which conf/sweep/default.yaml explains."""

    title: str = "Sweep"
    grid: dict[str, Any] = field(default_factory=dict)
    methods: dict[str, Any] = field(default_factory=dict)
    trials: int = 10
    signals: int = 1
    metrics: list[str] = field(default_factory=lambda: ["success", "error_db", "seconds"])
    tolerance: float = 1e-4
    threshold: float = 0.0
    trace: list[int] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)
    plots: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key in ("metrics", "trace", "levels"):
            if not isinstance(getattr(self, key), list):
                raise InputError(f"sweep.{key} is {getattr(self, key)!r}, but must be a list, like [a,b].")
        if not self.metrics:
            raise InputError(f"sweep.metrics is empty. Choose from: {', '.join(METRICS)}.")
        for metric in self.metrics:
            as_choice(metric, "An entry of sweep.metrics", METRICS)
        self.trials = as_count(self.trials, "sweep.trials", 1)
        self.signals = as_count(self.signals, "sweep.signals", 1)
        self.trace = sorted({as_count(entry, "An entry of sweep.trace", 1) for entry in self.trace})
        as_positive(self.threshold, "sweep.threshold", or_zero=True)
        for key, values in (("tolerance", [self.tolerance]), ("levels", self.levels)):
            if any(as_positive(value, f"sweep.{key}") >= 1 for value in values):
                raise InputError(f"sweep.{key} is {getattr(self, key)}, but must lie between 0 and 1.")

    def points(self) -> dict[str, list[Point]]:
        """Each method's points, by label: the sweep's grid, with the method's own axes laid over it."""
        shared, points = grid.read_axes(self.grid, "sweep.grid"), {}
        for label, entry in as_mapping(self.methods, "sweep.methods").items():
            key = f"sweep.methods.{label}"
            own = as_mapping(entry, key).get("grid")
            found = {
                json.dumps(point, sort_keys=True): point
                for each in (own if isinstance(own, list) and own else [own])
                for point in grid.points(shared | grid.read_axes(each, f"{key}.grid"))
            }
            points[str(label)] = list(found.values())
        if not points:
            raise InputError("The sweep has no methods. Name some, as in methods=[ndrtp,nnls].")
        return points

    def common_point(self) -> Point:
        """The first point, cut down to the axes that every point has."""
        first, *others = (point for own in self.points().values() for point in own)
        return {axis: value for axis, value in first.items() if all(axis in other for other in others)}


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
    """Everything that a worker needs to run any cell. `A` is the user's own matrix, if there is one."""

    def __init__(self, settings: SweepSettings, spec: DataSpec, seed: int, A: Matrix | None = None) -> None:
        self.settings, self.seed, self.A = settings, as_count(seed, "seed"), A
        self.spec = spec if A is None else dataclasses.replace(spec, m=A.shape[0], n=A.shape[1])
        self.points, entries = settings.points(), settings.methods
        self.methods = {str(label): Method.read(str(label), entry) for label, entry in entries.items()}
        self.axes = list(dict.fromkeys(axis for own in self.points.values() for at in own for axis in at))
        self.axes += [ITERATION] if settings.trace else []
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

    def _check(self) -> None:
        if self.spec.signals is not None:
            raise InputError("A sweep draws its signals, so it cannot go with data.signals. Leave one out.")
        if self.A is not None and (fixed := [axis for axis in self.axes if axis in _MATRIX_AXES]):
            raise InputError(f"The sweep varies {fixed[0]}, but data.path fixes the matrix. Leave one out.")
        for label, method in self.methods.items():
            swept = {option for point in self.points[label] for option in grid.part(point, "options")}
            method.check(swept, traced=bool(self.settings.trace))
            if method.until is not None:
                if self.settings.trace:
                    raise InputError(f"sweep.methods.{label}.until cannot go with sweep.trace. Keep one.")
                as_choice(method.until, f"sweep.methods.{label}.until", self.methods)
            for point in self.points[label]:
                check_shape(grid.spec_at(self.spec, point))
        if self.settings.levels and ("data.k" not in self.axes or "success" not in self.settings.metrics):
            raise InputError("sweep.levels needs the axis data.k and the metric success. Set it to [].")

    def _plot(self, name: str, entry: Any) -> Plot:
        key, metrics = f"sweep.plots.{name}", self.settings.metrics
        if not str(name).replace("-", "_").isidentifier():
            raise InputError(f"{key} names a file, so it must be made of letters, digits, _ and -.")
        entry = dict(as_mapping(entry, key))
        for given in entry:
            as_choice(given, f"A key of {key}", [each.name for each in dataclasses.fields(Plot)])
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
