"""Products with a sparse X, at a cost that follows its nonzeros."""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.compiler import kernel
from unrolled.kernels.vectors import list_nonzero, subtract_combination


@kernel
def residuals(atoms: Array, X: Array, Y: Array) -> Array:
    """Y - X @ atoms, in Y's dtype."""
    R = Y.copy()
    which, weights = np.empty(X.shape[1] + 1, np.int64), np.empty(X.shape[1], R.dtype)
    for row in range(len(X)):
        x = X[row]
        count = list_nonzero(x, which)
        for i in range(count):
            weights[i] = x[which[i]]
        subtract_combination(R[row], atoms, which, weights, count)
    return R
