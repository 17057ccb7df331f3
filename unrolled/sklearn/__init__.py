"""A regressor and a sparse-coding transformer for scikit-learn. They need the extra `sklearn`.

Both pickle, take sparse matrices and data frames, and work in `Pipeline` and `GridSearchCV`.

A `ConvergenceWarning` says that the iterations ran out or diverged, that the method does not suit the matrix,
or that the search stalled above the `noise` you gave. Without `noise` a stalled fit gives no warning, because
a small k is expected to leave a residual.
"""

from unrolled.core.errors import require

require("sklearn", "sklearn")

from unrolled.sklearn._coder import NonnegativeSparseCoder  # noqa: E402
from unrolled.sklearn._regressor import NonnegativeSparseRegressor  # noqa: E402

__all__ = ["NonnegativeSparseCoder", "NonnegativeSparseRegressor"]

for _public in (NonnegativeSparseCoder, NonnegativeSparseRegressor):
    _public.__module__ = __name__  # so that pickles name no private module
