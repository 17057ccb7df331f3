"""The calls that are timed: a shape, a number of signals, and one option or two."""

from itertools import combinations
from typing import Any

import numpy as np

SHAPES = {"tall": (200, 20), "square": (60, 60), "wide": (60, 200)}
COUNTS = (1, 30, 3000)
NONZEROS, NOISE, PHOTONS = 5, 0.01, 1e4
OPTIONS = (
    *("k", "noise", "prune", "keep", "x0", "weights", "own weights", "gaps", "sum_to_one", "upper", "free"),
    *("ridge", "auto ridge", "smooth", "background", "l1", "huber", "poisson", "joint", "neighbours"),
)
_SAME_ARGUMENT = [{"weights", "own weights"}, {"ridge", "auto ridge"}, {"l1", "huber", "poisson"}]


def choices() -> list[tuple[str, ...]]:
    pairs = [pair for pair in combinations(OPTIONS, 2) if not any({*pair} <= each for each in _SAME_ARGUMENT)]
    return [(name,) for name in OPTIONS] + pairs


def draw(
    shape: tuple[int, int], count: int, names: tuple[str, ...], seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
    """A, y for the plain call, y for the call with these options, and the options.

    Each option is true of the planted x, which sums to one, and about one entry in five lies at `upper`.
    """
    rng, (m, n) = np.random.default_rng(seed), shape
    A = rng.standard_normal(shape)
    used = 2 * NONZEROS if "joint" in names else n
    amounts = np.c_[np.full(count, 0.4), 0.6 * rng.dirichlet(np.full(NONZEROS - 1, 10), count)]
    X = np.pad(rng.permuted(np.pad(amounts, ((0, 0), (0, used - NONZEROS))), axis=1), ((0, 0), (0, n - used)))
    if "poisson" in names:
        A = PHOTONS * A**2
        clean = X @ A.T
        Y = rng.poisson(clean).astype(float)
    else:
        clean = X @ A.T
        Y = clean + NOISE * clean.std() * rng.standard_normal(clean.shape)
    arguments = {
        "k": {"k": NONZEROS + ("keep" in names)},
        "noise": {"noise": np.linalg.norm(Y - clean, axis=1)},
        "keep": {"keep": [1]},
        "x0": {"x0": X},
        "weights": {"weights": 0.5 + rng.random(m)},
        "own weights": {"weights": 0.5 + rng.random(Y.shape)},
        "gaps": {"missing": "ignore"},
        "upper": {"upper": 0.4},
        "free": {"free": [n - 1]},
        "ridge": {"ridge": 0.1},
        "auto ridge": {"ridge": "auto"},
        "smooth": {"smooth": 0.1},
        "background": {"background": "constant"},
    } | {loss: {"loss": loss} for loss in ("l1", "huber", "poisson")}
    options = {key: value for name in names for key, value in arguments.get(name, {name: True}).items()}
    return A, Y, np.where(rng.random(Y.shape) < 0.05 * ("gaps" in names), np.nan, Y), options
