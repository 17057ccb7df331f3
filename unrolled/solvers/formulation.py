"""Row weights and the sum-to-one constraint, written into A and y."""

from typing import Any

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array, Matrix, column_norms, operator, scale_columns
from unrolled.core.checks import as_real
from unrolled.core.errors import InputError


class Formulation:
    """`A` and `signals(Y)` pose the user's problem as a plain one: rows scaled, and one added for the sum."""

    def __init__(self, given: Matrix, weights: Any, sum_to_one: bool, order: int) -> None:
        self.given = self.A = given
        self.order = order
        self.row_scales = None if weights is None else _as_weights(weights, given.shape[0]) ** (1 / order)
        if self.row_scales is not None:
            scaled = scale_columns(given.T, self.row_scales).T
            self.A = sparse.csc_array(scaled) if sparse.issparse(scaled) else scaled
        self.sum_weight = None
        if sum_to_one:
            # In the 1-norm the penalty is exact once it outweighs every column's own 1-norm.
            margin = 2 * np.sqrt(given.shape[0]) if order == 1 else 1.0
            self.sum_weight = margin * (float(column_norms(self.A).max()) or 1.0)
            self.A = _with_constant_row(self.A, self.sum_weight)

    @property
    def is_plain(self) -> bool:
        return self.A is self.given

    def signals(self, Y: Array) -> Array:
        if self.row_scales is not None:
            Y = Y * self.row_scales
        return Y if self.sum_weight is None else np.column_stack([Y, np.full(len(Y), self.sum_weight)])


def _as_weights(weights: Any, m: int) -> Array:
    values = as_real(weights, "weights").astype(np.float64)
    if values.shape != (m,):
        raise InputError(f"weights has shape {values.shape}, but must be ({m},): one for each row of A.")
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise InputError("weights must be finite, not negative, and not all zero.")
    return values


def _with_constant_row(A: Matrix, value: float) -> Matrix:
    m, n = A.shape
    if isinstance(A, np.ndarray):
        return np.vstack([A, np.full(n, value)])
    if sparse.issparse(A):
        return sparse.csc_array(sparse.vstack([A, np.full((1, n), value)]))
    return operator(
        (m + 1, n), lambda x: np.append(A @ x, value * x.sum()), lambda r: A.T @ r[:m] + value * r[m]
    )
