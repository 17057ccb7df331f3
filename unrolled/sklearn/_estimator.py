"""What the two estimators share."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
from sklearn.base import (
    BaseEstimator,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from unrolled.core.arrays import Array
from unrolled.core.labels import Axis
from unrolled.core.result import Status, advice
from unrolled.solvers.arguments import as_columns, as_upper

FLOATS: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class Estimator(BaseEstimator):
    """The parameters that both estimators hand to `Solver`, and what they make of its statuses."""

    # Estimators that were pickled before these were parameters have them from here.
    upper: Any = None
    free: Any = None
    ridge: Any = None
    smooth: Any = None

    def __init__(
        self, k: int | None, method: Any, loss: str, sum_to_one: bool, noise: Any, solver_options: dict | None
    ) -> None:
        self.k, self.method, self.loss = k, method, loss
        self.sum_to_one, self.noise, self.solver_options = sum_to_one, noise, solver_options

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self, n: int, atoms: Axis) -> dict[str, Any]:
        """The options of `Solver`, with the n atoms' labels turned into positions."""
        options = {
            name: getattr(self, name) for name in ("loss", "sum_to_one", "upper", "free", "ridge", "smooth")
        }
        options |= self.solver_options or {}
        for name in ("free", "keep"):
            if options.get(name) is not None:
                options[name] = as_columns(options[name], name, n, atoms)
        return options | {"method": self.method, "upper": as_upper(options["upper"], n, atoms)}

    def _warn_of_failures(self, statuses: Array) -> None:
        # A model that leaves a residual is the normal case, unless `noise` said how small that should be.
        residual_is_left = {Status.STALLED, Status.NOT_SPARSE}
        acceptable = {Status.CONVERGED} | (residual_is_left if self.noise is None else set())
        for status, count in Counter(statuses).items():
            if status not in acceptable:
                message = f"{count} of {len(statuses)} fits ended with status '{status}'. "
                message += advice(status, has_k=self.k is not None, has_noise=self.noise is not None)
                if status != Status.STALLED:
                    message += " The method's own settings go in solver_options."
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
