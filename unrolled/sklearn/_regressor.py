"""Sparse nonnegative regression, in which X is the A of `solve`."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import (
    MultiOutputMixin,
    RegressorMixin,
)
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from unrolled.core.arrays import Array
from unrolled.core.errors import InputError
from unrolled.core.labels import Axis, labels_of, places
from unrolled.core.verdict import EXACT_IN_SINGLE
from unrolled.sklearn._estimator import FLOATS, Estimator
from unrolled.sklearn._intercept import fit_with_intercept
from unrolled.solvers.solver import Solver


class NonnegativeSparseRegressor(MultiOutputMixin, RegressorMixin, Estimator):
    """Linear regression with few nonzero coefficients, none of them negative.

    It fits `y = X @ coef_ + intercept_` by `unrolled.solve`, with X as its A. Features need no scaling.

    Parameters
    ----------
    k : int, optional
        The most nonzero coefficients for each target. Without it, their number is chosen if there are more
        features than samples or `noise` is given. Otherwise the fit is plain nonnegative least squares.
    method : str
        "auto", or another method of `unrolled.solve`.
    loss : {"l2", "l1", "huber", "poisson"}
        "l2" is least squares, and "l1" and "huber" resist outliers. "poisson" fits counts whose mean is the
        prediction itself, with no logarithm.
    sum_to_one : bool
        Constrain the coefficients to sum to one.
    upper : float or (n_features,) array, optional
        Upper bounds on the coefficients.
    free : positions, names or a mask, optional
        Features whose coefficients may have either sign. They are outside k, the sum and the penalties.
    ridge, smooth : float or "auto", optional
        As in `unrolled.solve`.
    noise : float or (n_targets,) array, optional
        The expected norm of the training residual: sqrt(n_samples) times its standard deviation.
    fit_intercept : bool
        Fit an intercept of either sign, which is outside k, the sum, `upper` and the penalties. Turn it off
        for a physical mixture, such as spectra or tissue proportions.
    solver_options : dict, optional
        Further options of `unrolled.Solver`, such as `{"max_iter": 500}` or `{"prune": True}`.

    Attributes
    ----------
    coef_ : (n_features,) or (n_targets, n_features) array
        The coefficients. Each target chooses its own features.
    intercept_ : float or (n_targets,) array
        Zero without `fit_intercept`.
    n_iter_ : int or (n_targets,) array
        The number of iterations.
    status_ : Status or (n_targets,) array
        How far to trust the fit.
    ridge_ : float, (n_targets,) array or None
        The strength that `ridge="auto"` chose.
    smooth_ : float, (n_targets,) array or None
        The strength that `smooth="auto"` chose.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : array of str
        Their names, if X had any.

    Notes
    -----
    With "poisson" the intercept is a background count. It is not negative, and cannot be combined with the
    sum or a penalty.

    With "l1" and an intercept, `noise` is refused. Unless `upper` or `free` is given, k then keeps the
    features of largest effect in the full fit and refits them, which has the status "stalled", and
    `sum_to_one` makes a sparse X dense.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((20, 5))
    >>> model = unrolled.sklearn.NonnegativeSparseRegressor(k=2).fit(X, 3 * X[:, 1] + X[:, 4] - 7)
    >>> model.coef_, round(float(model.intercept_), 3)
    (array([0., 3., 0., 0., 1.]), -7.0)
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        method: Any = "auto",
        loss: str = "l2",
        sum_to_one: bool = False,
        upper: Any = None,
        free: Any = None,
        ridge: float | str | None = None,
        smooth: float | str | None = None,
        noise: Any = None,
        fit_intercept: bool = True,
        solver_options: dict | None = None,
    ) -> None:
        super().__init__(k, method, loss, sum_to_one, noise, solver_options)
        self.upper, self.free, self.ridge, self.smooth = upper, free, ridge, smooth
        self.fit_intercept = fit_intercept

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients and the intercept.

        If X is a data frame, a y or `sample_weight` with an index is paired with it by label. If either
        index holds whole numbers, rows pair by position, as elsewhere in scikit-learn.

        Parameters
        ----------
        X : (n_samples, n_features) array, sparse matrix or data frame
            The features.
        y : (n_samples,) or (n_samples, n_targets) array
            The targets.
        sample_weight : (n_samples,) array, optional
            Multiplies each sample's loss. Identical samples are merged, so a weight of 2 equals a repeat.

        Returns
        -------
        NonnegativeSparseRegressor
            The estimator itself.
        """
        y, sample_weight = _by_sample(y, "y", X), _by_sample(sample_weight, "sample_weight", X, y)
        features = Axis.of(X, 1, "the columns of X")
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **FLOATS)
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        Y = (y.toarray() if sparse.issparse(y) else y).reshape(X.shape[0], -1)
        options = self._options(X.shape[1], features)
        if np.float32 in (X.dtype, Y.dtype):
            options.setdefault("tol", EXACT_IN_SINGLE)
        X, Y, weights = _distinct_samples(X.astype(np.float64), Y.astype(np.float64), weights)
        options = {"k": self.k, "weights": weights} | options
        if self.fit_intercept:
            result, intercept = fit_with_intercept(X, Y, self.noise, options)
        else:
            result, intercept = Solver(X, **options).solve(Y.T, noise=self.noise), np.zeros(Y.shape[1])
        self._warn_of_failures(result.status)
        fit = (result.x, intercept, result.iterations, result.status, result.ridge, result.smooth)
        self.coef_, self.intercept_, self.n_iter_, self.status_, self.ridge_, self.smooth_ = (
            each[0] if y.ndim == 1 and each is not None else each for each in fit
        )
        return self

    def predict(self, X: Any) -> Array:
        """Predict the targets.

        Parameters
        ----------
        X : (n_samples, n_features) array, sparse matrix or data frame
            The features.

        Returns
        -------
        ndarray
            `X @ coef_.T + intercept_`, of shape (n_samples,) or (n_samples, n_targets).
        """
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **FLOATS) @ self.coef_.T + self.intercept_


def _by_sample(value: Any, name: str, X: Any, y: Any = None) -> Any:
    """A series or a frame, with its rows in the order of X's, or else of y's.

    Whole numbers only number the samples. scikit-learn shuffles and resets them, and pairs by position.
    """
    labels, samples = labels_of(value, 0), Axis.of(X, 0, "the rows of X")
    samples = Axis.of(y, 0, "the rows of y") if samples.labels is None else samples
    if any(each is None or each.dtype.kind in "iu" for each in (labels, samples.labels)):
        return value
    order = places(labels, name, samples)
    return value if order is None else value.take(order)


def _distinct_samples(X: Any, Y: Array, weights: Array) -> tuple[Any, Array, Array]:
    """Merge repeated samples and drop those of weight zero, so that a weight of 2 equals a repeat.

    The solver counts rows to choose the sparsity, and would take copies for independent evidence.
    """
    if not weights.any():
        raise InputError("sample_weight is zero for every sample. At least one weight must be positive.")
    first: dict[bytes, int] = {}
    totals = np.zeros(len(Y))
    for row in np.flatnonzero(weights).tolist():
        if sparse.issparse(X):
            entries = slice(X.indptr[row], X.indptr[row + 1])
            features = X.indices[entries].tobytes() + X.data[entries].tobytes()
        else:
            features = X[row].tobytes()
        totals[first.setdefault(features + Y[row].tobytes(), row)] += weights[row]
    rows = np.flatnonzero(totals)
    return X[rows], Y[rows], totals[rows]
