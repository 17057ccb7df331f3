"""Reference solvers in plain NumPy and SciPy. Each runs its published iteration on A as given."""

from collections.abc import Callable

from unrolled.classic.least_squares import nnls
from unrolled.classic.thresholding import ndrt, ndrtp, rht, rhtp
from unrolled.core.result import Result

__all__ = ["ndrt", "ndrtp", "nnls", "rht", "rhtp"]

METHODS: dict[str, Callable[..., Result]] = {name: globals()[name] for name in __all__}
