"""The analytic stepsize rules, and the search for the best constants."""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from unrolled.core.arrays import Array
from unrolled.core.checks import as_choice, as_positive
from unrolled.core.errors import InputError
from unrolled.core.spectrum import Spectrum

RULES = ("paper", "theorem", "spectral", "trace", "tuned")

PAPER_EPS = {"ndrt": 0.1, "ndrtp": 0.5}
# A multiple of 1 is unbiased. A pursuit refits the values, so it can afford to overshoot.
TRACE_MULTIPLE = {"ndrt": 0.65, "ndrtp": 2.0, "rht": 0.45, "rhtp": 1.6}

Score = Callable[[float, float], float]


def choose_constants(
    method: str, spectrum: Spectrum, k: int, stepsize: Any, eps: Any, score: Score
) -> tuple[Array, Array]:
    """The stepsize and eps of each iteration, from numbers, lists of numbers, a rule's name or None.

    `method` is ndrt, ndrtp, rht or rhtp; the last two take no eps. Only the rule `tuned` calls `score`.
    """
    if eps is not None and method not in PAPER_EPS:
        raise InputError(f"eps is {eps!r}, but {method} steps along the gradient and has no eps.")
    rule = "paper" if stepsize is None else stepsize
    fixed_eps = None if eps is None else as_schedule(eps, "eps")
    default_eps = PAPER_EPS.get(method, 1.0)
    if not isinstance(rule, str):
        return as_schedule(rule, "stepsize"), np.array([default_eps]) if fixed_eps is None else fixed_eps
    if as_choice(rule, "stepsize", RULES) == "tuned":
        best_stepsize, best_eps = tune(method, spectrum, score, None if fixed_eps is None else fixed_eps[0])
        return np.array([best_stepsize]), np.array([best_eps]) if fixed_eps is None else fixed_eps
    unit = 1.0 if rule == "paper" else spectrum.column_energy
    all_eps = np.array([default_eps * unit]) if fixed_eps is None else fixed_eps
    return np.array([analytic_stepsize(method, rule, spectrum, k, each) for each in all_eps]), all_eps


def as_schedule(values: Any, name: str) -> Array:
    """One positive number, or one an iteration."""
    listed = list(values) if np.ndim(values) == 1 else [values]
    if not listed:
        raise InputError(f"{name} is empty, but must be a positive number or a list of them.")
    return np.array([as_positive(value, name) for value in listed])


def analytic_stepsize(method: str, rule: str, spectrum: Spectrum, k: int, eps: float) -> float:
    """The stepsize that a rule other than `tuned` gives."""
    m, n = spectrum.shape
    if rule == "paper":
        return {
            "ndrt": 2.0,
            "ndrtp": math.ceil((1 + math.sqrt(n / m)) ** 2),
            "rht": 0.6 - min(k, m) / (2 * m),
            "rhtp": 1.6,
        }[method]
    if method in PAPER_EPS:
        return {
            "theorem": spectrum.smallest + eps,
            "spectral": spectrum.largest,
            "trace": TRACE_MULTIPLE[method] * n / spectrum.newton_trace(eps),
        }[rule]
    return {
        "theorem": 1 / spectrum.column_energy,
        "spectral": 1 / spectrum.largest,
        "trace": TRACE_MULTIPLE[method] / spectrum.column_energy,
    }[rule]


def tune(method: str, spectrum: Spectrum, score: Score, eps: float | None = None) -> tuple[float, float]:
    """The stepsize and eps with the lowest score: a scan over many decades, then a compass search.

    The search moves in octaves away from the trace rule, which keeps a good stepsize good as eps changes.
    """
    start_eps = eps or PAPER_EPS.get(method, 1.0) * spectrum.column_energy
    eps_moves = (0, -1, 1) if eps is None and method in PAPER_EPS else (0,)

    def constants(point: tuple[float, float]) -> tuple[float, float]:
        trial_eps = start_eps * 2 ** point[1]
        return analytic_stepsize(method, "trace", spectrum, 0, trial_eps) * 2 ** point[0], trial_eps

    @cache
    def loss(point: tuple[float, float]) -> float:
        value = score(*constants(point))
        return value if math.isfinite(value) else math.inf

    best = (0.0, 0.0)
    for _ in range(2):
        best = min([best] + [(octave, best[1]) for octave in (-8, -6, -4, -2, -1, 0, 1)], key=loss)
        if len(eps_moves) > 1:
            best = min([best] + [(best[0], octave) for octave in range(-18, 7, 3)], key=loss)
    for stride in (0.5, 0.25, 0.125):
        moves = product((0, -1, 1), eps_moves)
        best = min([(best[0] + a * stride, best[1] + 3 * b * stride) for a, b in moves], key=loss)
    return constants(best)


def validation_signals(n: int, k: int, count: int) -> Array:
    """Half-normal signals with k nonzeros, on which `tuned` is tuned when there are no others."""
    rng = np.random.default_rng([n, k])
    return np.abs(rng.standard_normal((count, n))) * rng.permuted(
        np.tile(np.arange(n) < k, (count, 1)), axis=1
    )
