"""Regression with an intercept, for samples in the rows of X and one target a column of Y.

`options` are those of `Solver`, with k and the samples' weights among them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array
from unrolled.core.checks import as_count
from unrolled.core.errors import InputError, option
from unrolled.core.result import Result
from unrolled.solvers.registry import choose, refuse
from unrolled.solvers.solver import Solver


def fit_with_intercept(X: Any, Y: Array, noise: Any, options: dict[str, Any]) -> tuple[Result, Array]:
    """The coefficients and the intercept of each target. The intercept is one more atom, of ones."""
    method = choose(options["method"], options["loss"], options)
    if method.loss.is_for_counts:
        for name in ("sum_to_one", "ridge", "smooth"):
            if options[name]:
                loss, way_out = option("loss", method.loss.name), f"Pass {option('fit_intercept', False)}"
                refuse(option(name), f"{loss} and an intercept", "it would hold the intercept too", way_out)
        k = None if options["k"] is None else as_count(options["k"], "k") + 1
        return _with_column(X, Y, noise, options | {"k": k}, "keep")
    if method.loss.is_smooth:
        if len(Y) == 1:
            raise InputError("X has only 1 sample that is distinct and weighted. An intercept needs two.")
        return _with_column(X, Y, noise, options, "free")
    if method.record is not None and method.record.required:  # its bound would hold the intercept too
        centres = [np.average(each, 0, options["weights"]) for each in (_dense(X), Y)]
        result = Solver(_dense(X) - centres[0], **options).solve((Y - centres[1]).T, noise=noise)
        return result, centres[1] - result.x @ centres[0]
    if noise is not None:
        raise InputError("A 1-norm fit with an intercept does not take noise. Leave it out.")
    if options["upper"] is not None or options["free"] is not None:
        return _with_column(X, Y, None, options, "free")
    if options["k"] is not None or options["sum_to_one"]:
        shared = {name: options[name] for name in ("k", "weights", "sum_to_one", "upper")}
        return _with_column(_dense(X), Y, None, shared | {"loss": method.loss.name}, "free")
    # As the difference of two nonnegative atoms, it suits any method and keeps a sparse X sparse.
    A = sparse.hstack([sparse.csr_array(X), sparse.csr_array(np.tile([1.0, -1.0], (len(Y), 1)))])
    result = Solver(A, **options).solve(Y.T)
    return replace(result, x=result.x[:, :-2]), result.x[:, -2] - result.x[:, -1]


def _with_column(X: Any, Y: Array, noise: Any, options: dict[str, Any], role: str) -> tuple[Result, Array]:
    """Solve with a column of ones, which the option `role` names."""
    (m, n), others = X.shape, options.get(role)
    A = sparse.hstack([X, np.ones((m, 1))]) if sparse.issparse(X) else np.column_stack([X, np.ones(m)])
    upper = None if options["upper"] is None else np.append(options["upper"], np.inf)
    own: dict[str, Any] = {role: [n] if others is None else [*others, n], "upper": upper}
    result = Solver(A, **options | own).solve(Y.T, noise=noise)
    return replace(result, x=result.x[:, :n]), result.x[:, n]


def _dense(X: Any) -> Array:
    return X.toarray() if sparse.issparse(X) else X
