"""How many atoms a fit is worth."""

from typing import Any

import numpy as np

from unrolled.core.arrays import Array
from unrolled.core.verdict import log_subsets

# With a lower rank, pruning may use all of it. Otherwise it keeps half, past which any y is fitted well.
_LOW_RANK = 16


def extended_bic(rss: Any, sizes: Any, shape: tuple[Any, int], tol: float, noise: Any = 0.0) -> Array:
    """Minus twice the log-likelihood of a fit, plus the penalty of Chen and Chen (2008) for its size."""
    return misfit_term(rss, shape[0], tol, noise) + size_term(sizes, *shape)


def misfit_term(rss: Any, m: Any, tol: float, noise: Any) -> Array:
    floor = max(tol**2, 1e-30)
    unstated = np.log(np.maximum(rss, floor))
    if isinstance(noise, float) and noise <= tol:  # a search asks thousands of times
        return m * unstated
    return m * np.where(noise > tol, rss / np.maximum(noise**2, floor), unstated)


def size_term(sizes: Any, m: Any, n: int) -> Array:
    return sizes * np.log(m) + 2 * log_subsets(n, np.minimum(sizes, n // 2))


def most_after_pruning(rank: Any, m: Any) -> Array:
    """The most atoms that pruning may keep of a wide matrix with m rows."""
    return np.where(rank >= _LOW_RANK, rank // 2, m)
