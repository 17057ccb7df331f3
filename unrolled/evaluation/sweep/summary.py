"""From trials to means with 95% intervals, and from success rates to the k at which they fall."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import stdtrit

from unrolled.core.arrays import Array
from unrolled.core.metrics import wilson_interval
from unrolled.evaluation.tables import Record

EDGES = ("", "_low", "_high")


def grouped(records: Iterable[Record], columns: Sequence[str]) -> list[tuple[dict[str, Any], list[Record]]]:
    """Each distinct set of values of `columns` with its records, in the order of first appearance."""
    groups: dict[str, tuple[dict[str, Any], list[Record]]] = {}
    for record in records:
        values = {column: record[column] for column in columns if column in record}
        groups.setdefault(json.dumps(values), (values, []))[1].append(record)
    return list(groups.values())


def summarise(trials: Sequence[Record], axes: Sequence[str], metrics: Sequence[str]) -> list[Record]:
    """One record for each method and point.

    Signals that share a matrix are not independent, so intervals rest on the trials' means: Wilson's at
    their effective sample size for the success rate, and Student's for the rest.
    A failed cell counts only as no success.
    """
    summary: list[Record] = []
    for point, records in grouped(trials, ["method", *axes]):
        by_trial = [rows for _, rows in grouped(records, ["trial"])]
        record = point | {"trials": len(by_trial), "failed": sum("error" in rows[0] for rows in by_trial)}
        for metric in metrics:
            values = [_values(rows, metric) for rows in by_trial]
            with np.errstate(invalid="ignore", over="ignore"):
                figures = _interval(np.array([np.mean(own) for own in values if own]), metric, len(records))
            record |= {metric + edge: float(figure) for edge, figure in zip(EDGES, figures, strict=True)}
        summary.append(record)
    return summary


def transitions(summary: Sequence[Record], axes: Sequence[str], levels: Sequence[float]) -> list[Record]:
    """For each curve of success by k, the k at each level. The interval is where Wilson's bounds cross it."""
    found: list[Record] = []
    for curve, records in grouped(summary, ["method", *(axis for axis in axes if axis != "data.k")]):
        records = sorted(records, key=lambda record: np.mean(record["data.k"]))
        k = np.array([np.mean(record["data.k"]) for record in records])
        for level in levels:
            crossings = {
                f"k{edge}": crossing(k, np.array([record[f"success{edge}"] for record in records]), level)
                for edge in EDGES
            }
            found.append(curve | {"level": level} | crossings)
    return found


def crossing(k: Array, rates: Array, level: float) -> float:
    """Where the closest falling curve to `rates` passes `level`, or NaN if that is outside the range of k."""
    rates = isotonic_regression(rates, increasing=False).x
    if not rates[0] >= level >= rates[-1]:
        return np.nan
    last = np.flatnonzero(rates >= level)[-1]
    return float(np.interp(-level, -rates[last : last + 2], k[last : last + 2]))


def _values(rows: Sequence[Record], metric: str) -> list[float]:
    if metric == "success":
        return [row.get(metric, 0) for row in rows]
    values = [row[metric] for row in rows if metric in row]
    return [value for value in values if not np.isnan(value)] if metric == "success_seconds" else values


def _interval(means: Array, metric: str, signals: int) -> tuple[float, float, float]:
    count = len(means)
    mean = means.mean() if count else np.nan
    if metric == "success":
        # As many independent signals as would give the scatter that the trials show, at most all of them.
        scatter = means.var(ddof=1) / count if count > 1 else 0.0
        size = int(np.clip(mean * (1 - mean) / scatter, count, signals)) if scatter > 0 else signals
        return mean, *wilson_interval(mean * size, size)
    half = stdtrit(count - 1, 0.975) * means.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return mean, mean - half, mean + half
