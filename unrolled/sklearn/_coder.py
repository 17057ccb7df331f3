"""Sparse nonnegative coding, in which each sample is a y of `solve`."""

from typing import Any, Self

import numpy as np
from sklearn.base import (
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from unrolled.core.arrays import Array, scatter
from unrolled.core.checks import as_choice, as_real
from unrolled.core.errors import InputError
from unrolled.core.labels import Axis, lined_up, places
from unrolled.sklearn._estimator import FLOATS, Estimator
from unrolled.solvers.solver import MISSING, Solver


class NonnegativeSparseCoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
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
        return validate_data(self, X, reset=reset, ensure_all_finite=finite, **FLOATS)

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
        atoms = check_array(given, copy=True, input_name="dictionary", **FLOATS)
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
        codes = check_array(X, **FLOATS)
        if codes.shape[1] != self.n_components_:
            raise InputError(
                f"X has {codes.shape[1]} columns, but codes have one for each of {self.n_components_} atoms."
            )
        return as_real(codes @ self.components_, "X")
