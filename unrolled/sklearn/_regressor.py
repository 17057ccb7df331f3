"""A regressor and a sparse-coding transformer for scikit-learn. They need the extra `sklearn`.

Both pickle, take sparse matrices and data frames, and work in `Pipeline` and `GridSearchCV`.

A `ConvergenceWarning` says that the iterations ran out or diverged, that the method does not suit the matrix,
or that the search stalled above the `noise` you gave. Without `noise` a stalled fit gives no warning, because
a small k is expected to leave a residual.
"""

import warnings
from collections import Counter
from typing import Any, Self

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array, scatter
from unrolled.core.checks import as_choice, as_real
from unrolled.core.errors import InputError, require
from unrolled.core.labels import Axis, labels_of, lined_up, places
from unrolled.core.result import Status, advice
from unrolled.core.verdict import EXACT_IN_SINGLE
from unrolled.solvers.arguments import as_columns, as_upper
from unrolled.solvers.intercept import fit_with_intercept
from unrolled.solvers.solver import MISSING, Solver

require("sklearn", "sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    MultiOutputMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils import Tags, check_array  # noqa: E402
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data  # noqa: E402

__all__ = ["NonnegativeSparseCoder", "NonnegativeSparseRegressor"]

_FLOATS: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _Estimator(BaseEstimator):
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


class NonnegativeSparseRegressor(MultiOutputMixin, RegressorMixin, _Estimator):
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
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_FLOATS)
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
        return validate_data(self, X, reset=False, **_FLOATS) @ self.coef_.T + self.intercept_


class NonnegativeSparseCoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Estimator):
    """Describes each sample by a few atoms of a dictionary, with weights that are not negative.

    It finds codes with X close to `codes @ dictionary`. Unlike scikit-learn's `SparseCoder`, it must be
    fitted.

    Parameters
    ----------
    dictionary : (n_components, n_features) array, sparse matrix or data frame, optional
        One atom a row, of any norm: the transpose of the A of `unrolled.solve`. Without it, the samples given
        to `fit` are the atoms, so only new samples get informative codes.
    k : int, optional
        The most atoms for each sample. Without it, their number is chosen if there are more atoms than
        features or `noise` is given. Otherwise the codes are those of plain nonnegative least squares.
    method : str
        "auto", or another method of `unrolled.solve`.
    loss : {"l2", "l1", "huber", "poisson"}
        Least squares, two losses that resist outliers, or the likelihood of counts.
    sum_to_one : bool
        Constrain each code to sum to one.
    upper, free, ridge, smooth : optional
        As in `unrolled.solve`.
    missing : {"invalid", "ignore"}
        Whether NaN in X is an error, or is left out of that sample's fit.
    noise : float, optional
        The expected norm of a sample's residual: sqrt(n_features) times its standard deviation.
    solver_options : dict, optional
        Further options of `unrolled.Solver`, such as `max_iter`, `weights` and `threads`.

    Attributes
    ----------
    components_ : (n_components, n_features) array
        The atoms.
    n_components_ : int
        Their number.
    solver_ : Solver
        Keeps the factorisation between calls. `solver_.solve(X)` gives each sample's residual and status.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : array of str
        Their names, if X had any.

    Examples
    --------
    >>> coder = unrolled.sklearn.NonnegativeSparseCoder([[1, 0], [0, 1], [1, 1]], k=1)
    >>> coder.fit_transform([[2, 2], [0, 5]])
    array([[0., 0., 2.],
           [0., 5., 0.]])
    """

    _features: tuple[Axis, ...] = ()
    missing = "invalid"

    def __init__(
        self,
        dictionary: Any = None,
        k: int | None = None,
        *,
        method: Any = "auto",
        loss: str = "l2",
        sum_to_one: bool = False,
        upper: Any = None,
        free: Any = None,
        ridge: float | str | None = None,
        smooth: float | str | None = None,
        missing: str = "invalid",
        noise: float | None = None,
        solver_options: dict | None = None,
    ) -> None:
        super().__init__(k, method, loss, sum_to_one, noise, solver_options)
        self.upper, self.free, self.ridge, self.smooth = upper, free, ridge, smooth
        self.dictionary, self.missing = dictionary, missing

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.input_tags.allow_nan = self.missing == "ignore"
        return tags

    def _samples(self, X: Any, reset: bool) -> Any:
        may_have_gaps = as_choice(self.missing, "missing", MISSING) == "ignore"
        X = as_real(X, "X") if np.ma.isMaskedArray(X) and may_have_gaps else X
        finite = "allow-nan" if may_have_gaps else True
        return validate_data(self, X, reset=reset, ensure_all_finite=finite, **_FLOATS)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the dictionary against X, and set up the solver.

        Parameters
        ----------
        X : (n_samples, n_features) array, sparse matrix or data frame
            The samples. If it and the dictionary are data frames, their columns are paired by label.
        y : None
            Ignored.

        Returns
        -------
        NonnegativeSparseCoder
            The estimator itself.
        """
        known = Axis.of(self.dictionary, 1, "the columns of dictionary")
        features = Axis.of(X, 1, "the columns that the coder was fitted to")
        names = Axis.of(X if self.dictionary is None else self.dictionary, 0, "the atoms")
        X = self._samples(X, reset=True)
        given = X if self.dictionary is None else self.dictionary
        atoms = check_array(given, copy=True, input_name="dictionary", **_FLOATS)
        self._features = (features, known)
        options = self._options(atoms.shape[0], names)
        weights = lined_up(options.pop("weights", None), 0, "weights", features, known)
        if (used := places(features.labels, "X", known)) is not None:
            # The atoms take X's order. A feature that they lack is zero in them, and has no weight.
            atoms = scatter(atoms, used, X.shape[1]).astype(atoms.dtype)
            weights = np.isin(np.arange(X.shape[1]), used) * (1 if weights is None else np.asarray(weights))
        if atoms.shape[1] != X.shape[1]:
            raise InputError(
                f"dictionary has shape {atoms.shape}, but X has {X.shape[1]} features. "
                f"Atoms go in rows, so it must be (n_components, {X.shape[1]})."
            )
        self.solver_ = Solver(atoms.T, self.k, weights=weights, **options)
        self.components_ = atoms
        self.n_components_ = self._n_features_out = atoms.shape[0]
        return self

    def transform(self, X: Any) -> Array:
        """Find each sample's code.

        Parameters
        ----------
        X : (n_samples, n_features) array, sparse matrix or data frame
            The samples.

        Returns
        -------
        ndarray
            The codes, of shape (n_samples, n_components).
        """
        check_is_fitted(self)
        if not hasattr(self, "feature_names_in_"):  # if it has those, scikit-learn insists on their order
            X = lined_up(X, 1, "X", *self._features)
        X = self._samples(X, reset=False)
        result = self.solver_.solve(X, missing=self.missing, noise=self.noise)
        self._warn_of_failures(result.status)
        return result.x.astype(X.dtype, copy=False)

    def inverse_transform(self, X: Any) -> Array:
        """Turn codes back into samples.

        Parameters
        ----------
        X : (n_samples, n_components) array or sparse matrix
            The codes.

        Returns
        -------
        ndarray
            `X @ components_`, of shape (n_samples, n_features).
        """
        check_is_fitted(self)
        codes = check_array(X, **_FLOATS)
        if codes.shape[1] != self.n_components_:
            raise InputError(
                f"X has {codes.shape[1]} columns, but codes have one for each of {self.n_components_} atoms."
            )
        return as_real(codes @ self.components_, "X")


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
