"""One call from a matrix and measurements to an answer."""

from copy import copy, deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from unrolled.core.batch import axes_of
from unrolled.core.checks import as_choice, as_count, as_real, is_tensor
from unrolled.core.errors import InputError
from unrolled.core.formats import check_version
from unrolled.core.labels import Axis, lined_up
from unrolled.core.layout import Instrument, Shape, needs_signals, signal_shape
from unrolled.core.result import Result
from unrolled.operators import BACKGROUNDS
from unrolled.solvers import old_pickles
from unrolled.solvers.blocks import answer_all
from unrolled.solvers.one_signal import OneSignal, one_signal
from unrolled.solvers.output import Destination
from unrolled.solvers.plan import Planner
from unrolled.solvers.registry import choose
from unrolled.solvers.setting import Setting
from unrolled.solvers.signals import Signals
from unrolled.solvers.together import Together

MISSING = ("invalid", "ignore")
_PER_CALL = {"missing", "joint", "neighbours", "noise", "x0", "sparse", "out", "progress", "scheduler"}
_PICKLE_VERSION = 1
# A solver of a convolution stays ready for so many sizes of y.
_MOST_SETTINGS = 8


class Solver:
    """`solve` for many calls with one matrix, which it factorises only once.

    It takes the options that belong to A, and `Solver.solve` those that belong to the signals. It keeps
    its own copy of A, unless that is an operator, and it can be pickled.

    Parameters
    ----------
    A : (m, n) array, tensor, data frame, sparse matrix or operator
        The matrix of y = A x + e.
    k : int, optional
        The most nonzeros x may have.
    method : str, network or path of a model.pt
        "auto", or another of those that `unrolled.solve` describes.
    loss : {"l2", "l1", "huber", "poisson"}
        Least squares, one of two losses that ignore outliers, or the likelihood of counts.
    weights : (m,) array, optional
        A weight for each row of A, which all signals share.
    sum_to_one : bool
        Constrain x to sum to one.
    upper, free, ridge, smooth, background, tol, threads : optional
        As in `unrolled.solve`.
    **options
        The method's own, such as `max_iter`, `keep` and `prune`.

    Examples
    --------
    >>> solver = unrolled.Solver([[1, 0, 1], [0, 1, 1]], k=1)
    >>> solver.solve([2, 2]).x
    array([0., 0., 2.])
    """

    def __init__(
        self,
        A: Any,
        k: int | None = None,
        method: Any = "auto",
        *,
        loss: str = "l2",
        weights: Any = None,
        sum_to_one: bool = False,
        upper: Any = None,
        free: Any = None,
        ridge: float | str | None = None,
        smooth: float | str | None = None,
        background: Any = None,
        tol: float | None = None,
        threads: int | None = None,
        **options: Any,
    ) -> None:
        for name in options.keys() & _PER_CALL:
            raise InputError(f"{name} belongs to the signals. Pass it to Solver.solve, not to Solver.")
        shared = {"weights": weights, "sum_to_one": sum_to_one, "upper": upper, "free": free}
        shared |= {"ridge": ridge, "smooth": smooth, "threads": threads}
        A, shared, options = (
            self._own(A),
            *({name: self._own(given[name]) for name in given} for given in (shared, options)),
        )
        choice, self._tol = choose(method, loss, options), tol
        self._background = self._own(
            getattr(choice.network, "background", None) if background is None else background
        )
        self._A, self._shared = (
            A,
            {"k": None if k is None else as_count(k, "k"), "choice": choice, "loss": loss},
        )
        self._shared |= shared
        self._settings: dict[tuple[Shape | None, str | None], Setting] = {}
        if needs_signals(A):
            choice.check_options()
        else:
            self._setting(None, self._background)
        method = choice.network or method  # a path is read only once
        self._arguments = {"A": A, "k": k, "method": method, "loss": loss, "tol": tol, **shared, **options}
        self._arguments |= {} if background is None else {"background": self._background}

    def _setting(self, y_shape: Shape | None, background: Any) -> Setting:
        key = (
            y_shape,
            as_choice(background, "background", BACKGROUNDS) if isinstance(background, str) else None,
        )
        setting = self._settings.get(key)
        if setting is None:
            setting = Setting(self._A, *key, self._shared)
            self._settings = dict([*self._settings.items(), (key, setting)][-_MOST_SETTINGS:])
        return setting

    @property
    def _planner(self) -> Planner:
        return self._matrix_setting().planner

    def _signals(self, y: Any, weights: Any, has_gaps: bool, noise: Any, x0: Any) -> Signals:
        return self._matrix_setting().signals(y, self._tol, has_gaps, weights, noise, x0, None)

    def _matrix_setting(self) -> Setting:
        """For `uncertainty`, which draws its own y as A x plus noise."""
        if (
            self._background is not None
            or needs_signals(self._A)
            or not self._setting(None, None).layout.is_plain
        ):
            raise InputError(
                "uncertainty needs a real matrix and no background. Pass A as an array, a sparse matrix or a "
                "LinearOperator, with the imaginary parts as further rows and a background as a free atom."
            )
        return self._setting(None, None)

    @staticmethod
    def _own(value: Any) -> Any:
        """A copy that later changes do not reach."""
        if is_tensor(value):
            return value.detach().clone()
        if isinstance(value, np.memmap):
            return np.array(value)
        is_foreign = hasattr(value, "matvec") or hasattr(value, "A_adjoint")
        return value if is_foreign else copy(value) if isinstance(value, Instrument) else deepcopy(value)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _PICKLE_VERSION, "arguments": self._arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" in state:
            check_version("This pickled Solver", state["version"], _PICKLE_VERSION)
        Solver.__init__(self, **state["arguments"] if "version" in state else old_pickles.arguments_of(state))

    @cached_property
    def _one_signal(self) -> OneSignal | None:
        setting = self._settings.get((None, None))
        return None if setting is None else one_signal(setting, self._tol)

    def solve(
        self,
        y: Any,
        *,
        weights: Any = None,
        missing: str = "invalid",
        background: Any = None,
        joint: bool | int = False,
        neighbours: bool = False,
        noise: Any = None,
        x0: Any = None,
        sparse: bool = False,
        out: Any = None,
        progress: bool = False,
        scheduler: str | None = None,
    ) -> Result:
        """Solve for one signal or many. Each stops by itself.

        Parameters
        ----------
        y : (m,) or (..., m) array, tensor, series or data frame
            The measurements, with one signal along the last axis.
        weights : (m,) or (..., m) array, optional
            Weights for these signals, which multiply those that the solver was made with.
        missing : {"invalid", "ignore"}
            Whether a NaN or a masked value makes its signal invalid, or is left out of the fit.
        background : float, array, "constant" or "smooth", optional
            As in `unrolled.solve`. It replaces the one that the solver was made with.
        joint, neighbours, sparse, progress
            As in `unrolled.solve`.
        noise, x0, out, scheduler : optional
            As in `unrolled.solve`.

        Returns
        -------
        Result
            x, of shape (n,) or (..., n), and a status for each signal.
        """
        has_gaps = missing is not MISSING[0] and as_choice(missing, "missing", MISSING) == "ignore"
        background = self._background if background is None else background
        is_alone = (
            type(y) is np.ndarray and y.ndim == 1 and joint is neighbours is sparse is progress is False
        )
        if is_alone and out is scheduler is None and self._one_signal is not None:
            result = self._one_signal.solve(y, weights, has_gaps, background, noise, x0)
            if result is not None:
                return result
        together = Together.of(joint, neighbours)
        setting = self._setting(signal_shape(self._A, y), background)
        known = None if isinstance(background, str) else background
        signals = setting.signals(y, self._tol, has_gaps, weights, noise, x0, known)
        shape = (*signals.given.Y.shape[:-1], setting.n)
        destination = Destination(shape, signals.given.dtype, out, sparse, setting.layout)
        return setting.result(
            answer_all(setting.planner, signals, destination, together, progress, scheduler), y
        )


class _SolverForOneCall(Solver):
    """Nothing can change its arguments while it lives, so it needs no copies."""

    _own = staticmethod(lambda value: value)


def solve(A: Any, y: Any, k: int | None = None, method: Any = "auto", **options: Any) -> Result:
    """Recover a nonnegative sparse x from y = A x + e.

    It needs neither the number of nonzeros nor the noise level. Units do not matter: rescaling y or a column
    of A (an atom) only rescales the answer. For many calls with one A, `Solver` is faster.

    Parameters
    ----------
    A : (m, n) array, tensor, data frame, sparse matrix or operator
        Finite, and real or complex. x is real either way. An operator may come from `unrolled.operators`,
        SciPy or PyLops, or be a physics of deepinv.
    y : (m,) or (..., m) array, tensor, series or data frame
        One signal, or many along the leading axes, such as an image cube of (height, width, m). It is read a
        block at a time, so a memory map may be larger than memory. If an operator has shapes of its own,
        those take the place of (m,) and (n,), here and in the options.
    k : int, optional
        The most nonzeros x may have. Without it, "auto" chooses a number for each signal if A is wide or
        `noise` is given, and otherwise returns plain nonnegative least squares (NNLS).
    method : str, network or path of a model.pt
        "auto" tries the cheapest method that suits A, then stronger ones on the signals still unexplained.
        The other names are those of the solvers in `unrolled.classic`, and "amp", the approximate message
        passing of Donoho, Maleki and Montanari. They take their constants from A's singular values. A method
        that does not use k has its answer cut to k entries and refitted. A network comes from `fit` or
        `unrolled.nn`, and needs torch. Under least squares on a dense A, its output may give way to NNLS on
        the same atoms, where that is the only exact fit.
    **options
        Those below, and the method's own, such as `stepsize` and `eps`, which apply to A with its columns
        scaled to norm one. Each below is off by default, or has the first of its listed values.

    Other Parameters
    ----------------
    noise : float or (...) array
        The Euclidean norm of e, which is sqrt(m) times its standard deviation: one number, or one a signal.
        With `weights`, that of the weighted e. A residual this small counts as converged, one twice as large
        does not, and without k it decides the number of nonzeros. The loss "l1" ignores it.
    loss : {"l2", "l1", "huber", "poisson"}
        With the residual r = y - A x and the weights w, "l2" minimises the sum of w r^2. "l1" minimises that
        of w |r|, which ignores a few wild values. "poisson" takes y for counts with the mean A x, and
        minimises the deviance, 2 sum(w (y log(y / A x) - r)). A and y must then not be negative, and rows of
        A that are zero are left out. Do not rescale counts: pruning weighs the evidence by them.
        "huber" is least squares for small residuals and grows as |r| for large ones. It finds the scale that
        parts them, as scikit-learn's `HuberRegressor` does, and suits an A that is not exact.
    weights : (m,) or (..., m) array
        One for each row of A or each entry of y, usually 1 / variance. Zero drops a measurement.
    missing : {"invalid", "ignore"}
        Whether a NaN or a masked value in y makes its signal invalid, or is left out. The signal then gets
        the answer and the status that it would get without those rows.
    background : float, array, "constant" or "smooth"
        The b of y = A x + b + e. A number or an array that broadcasts to y is known. The other two are fitted
        to each signal, and returned as `Result.background`. Atoms everywhere could replace such a b, so x is
        then pruned, unless A has at least twice as many rows as columns.
    sum_to_one : bool
        Constrain x to sum to one. For fractions of an unknown total, use `Result.proportions` instead.
    upper : float or (n,) array
        Constrain x to be at most this. Give `inf` to an atom with no bound.
    free : column numbers, labels or a mask
        Atoms of either sign, such as a baseline. They are never pruned, and take no part in k, the sum or the
        penalties. `upper` does apply to them.
    ridge : float or "auto"
        A penalty: add this many times the sum of x^2 to the loss. "auto" gives each signal the strength that
        raises its loss by 2% (Whittall and MacKay, 1989), or its residual to `noise`. So without `noise` it
        is 0 where only one x fits y exactly, and faint where many do. A penalty turns pruning off, unless k
        or `prune=True` is given.
    smooth : float or "auto"
        A penalty like `ridge`, on the second differences x[j-1] - 2 x[j] + x[j+1].
    prune : bool
        For "auto" and "swap": whether to choose each signal's number of nonzeros, up to k, by the extended
        Bayesian information criterion. Pass True for a tall library of similar spectra, where NNLS spreads
        over near-copies. False without k gives NNLS.
    keep : column numbers, labels or a mask
        For "auto" and "swap": atoms that pruning must not remove. They count towards k, and may still come
        out as zero.
    joint : bool or int
        Learn from all the signals which few atoms they share, and solve each on those. `Result.atoms` lists
        them. A signal that they fit far worse than the rest is solved on all atoms. If no few are shared, so
        is every signal, with a warning. It reads y twice, and takes the noise to be about equal in all
        measurements, unless `weights` say otherwise. A number asks for exactly so many shared atoms, counted
        as k counts them.
    neighbours : bool
        Let each signal borrow from those near it, where y's leading axes are a line, an image or a volume.
        Edges and lone signals are kept. The status is that of the denoised signal. Best with `joint`.
    x0 : (n,) or (..., n) array
        A guess to start from.
    max_iter : int
        The most iterations of each method that runs. For a network, the number of layers to run.
    tol : float
        The |y - A x| / |y| that counts as an exact fit. Default 1e-10, or 1e-6 if A or y is float32.
    sparse : bool
        Return x as a SciPy sparse array. For many signals it is in CSR format, with one row each.
    out : path
        Write x to this .npy file as it is found, and return it as a read-only memory map. Not with `sparse`.
    threads : int
        Default: `OMP_NUM_THREADS`, or else every core. Results do not depend on it.
    progress : bool
        Show a progress bar.
    scheduler : str
        The address of a Dask scheduler, such as `"tcp://HOST:8786"`, whose workers then solve the blocks. Use
        Dask only on a network that you trust.

    Returns
    -------
    Result
        x, of shape (n,) or (..., n), and for each signal a `Status` that says how far to trust it.

    Raises
    ------
    InputError
        If an argument is unusable, if options do not combine (see the notes), or if a step needs more than
        half of the machine's memory. The environment variable `UNROLLED_MEMORY_GB` sets another limit.

    Notes
    -----
    **Labels.** If A is a data frame and y a series or a frame, measurements are paired by label, in any
    order, and y may have more than A uses. Signals go in rows, so a frame y has those labels on its columns.
    `weights`, `noise`, `x0` and `upper` are paired likewise. Pairing is by position if the labels have
    nothing in common, or if one side only counts from 0. Labels that overlap in part, or that are repeated
    and differ in order, are an error. In `free` and `keep`, a number is a column's position, even if A's
    columns have numbers for labels.

    **Options that do not combine.**

    - The loss "poisson" with `free` (for a background, use `background` or `keep`) or with `noise`.
      Under it, a fitted `background` with `sum_to_one` or a penalty, and a known one with `joint`.
    - The loss "l1" with a penalty, `keep` or `prune=True`, and `ridge="auto"` with `smooth="auto"`.
    - "poisson" or an "auto" penalty with a network, or with most named methods.
    - `upper` with a named method that does not choose atoms, other than "nnls" and "nnlad".
    - `free` or a penalty with a method that needs A >= 0, and a penalty with a network or with a method that
      needs `noise` or `radius`.
    - `joint` with a network, "l1", "huber" or `smooth`, and `neighbours` with any loss but "l2".

    **Limits.**

    - A dense A takes up to 20 bytes an entry and 24 min(m, n)^2 bytes more. Up to n = 8,192, A'A is kept too,
      at up to 14 n^2 bytes. Past that, solving is slower, and "swap" searches only the 1,024 atoms that
      correlate best with each signal.
    - The choice of k atoms is proven best up to 8,192 subsets.
    - `joint`, `neighbours`, "amp", "vamp" and the networks `VAMP`, `LISTA`, `ALISTA` and `NNLAD` read a
      sparse A or an operator into a dense one.
    - The column norms of an operator that is known only by its products may be estimates.
    - "l1" cannot see past an outlier 1e9 times the other measurements. Give that row a weight of zero.

    Examples
    --------
    Two nonzeros among 60 unknowns, from 30 measurements:

    >>> A = np.random.default_rng(0).standard_normal((30, 60))
    >>> y = 2 * A[:, 7] + A[:, 40]
    >>> result = unrolled.solve(A, y)
    >>> result.converged, np.flatnonzero(result.x), result.x[[7, 40]]
    (True, array([ 7, 40]), array([2., 1.]))

    The same with a measurement lost:

    >>> y[0] = np.nan
    >>> unrolled.solve(A, y, missing="ignore").x[[7, 40]]
    array([2., 1.])
    """
    per_call = {name: options.pop(name) for name in _PER_CALL if name in options}
    options["weights"], per_call["weights"] = split_weights(A, y, options.get("weights"))
    return _SolverForOneCall(A, k, method, **options).solve(y, **per_call)


def split_weights(A: Any, y: Any, weights: Any) -> tuple[Any, Any]:
    """The weights that all signals share, and those that differ by signal. One of the two is None."""
    if weights is None or as_real(weights, "weights").ndim > 1:
        return None, weights
    # An A without labels has its rows in the order of y's.
    return lined_up(weights, 0, "weights", axes_of(A)[0], Axis.of(y, -1, "y")), None
