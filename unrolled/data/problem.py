"""One matrix, and reproducible streams of signals measured by it."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from unrolled.core.arrays import Matrix
from unrolled.core.checks import as_choice, as_count, as_matrix
from unrolled.core.errors import InputError
from unrolled.data.matrices import MATRICES, with_unit_columns
from unrolled.data.noise import NOISES, Level
from unrolled.data.signals import MAGNITUDES, SUPPORTS
from unrolled.data.spec import DataSpec, check_shape

# These numbers are part of every seed: changing one changes everybody's data.
MATRIX_STREAM = 0
SPLITS = {"train": 1, "validation": 2, "test": 3}
PARTITION_STREAM = 4


class Signals(NamedTuple):
    """A batch of signals with their measurements. It unpacks as `x, y, k`.

    Attributes
    ----------
    x : (count, n) array
        The true signals, one a row.
    y : (count, m) array
        Their measurements.
    k : (count,) array of int
        The k that a method is told. It is an upper bound on the nonzeros, unless x is only compressible.

    Examples
    --------
    >>> problem = unrolled.data.Problem(unrolled.data.DataSpec(m=30, n=60, k=4), seed=0)
    >>> x, y, k = problem.draw("test", 0, count=8).first(2)
    >>> x.shape, y.shape, k
    ((2, 60), (2, 30), array([4, 4]))
    """

    x: np.ndarray
    y: np.ndarray
    k: np.ndarray

    def first(self, count: int) -> "Signals":
        """Take the first few signals.

        Parameters
        ----------
        count : int
            How many.

        Returns
        -------
        Signals
            That many, or all if there are fewer.
        """
        return self.take(slice(count))

    def take(self, rows: Any) -> "Signals":
        """Select some of the signals.

        Parameters
        ----------
        rows : slice, mask or list of int
            Which ones.

        Returns
        -------
        Signals
            Their x, y and k.
        """
        return Signals(self.x[rows], self.y[rows], self.k[rows])


class Problem:
    """A matrix, with separate endless streams of signals for training, validation and test.

    Parameters
    ----------
    spec : DataSpec
        How to draw the matrix, the signals and the noise.
    seed : int
        It fixes all of them.
    A : (m, n) array or sparse matrix, optional
        Your own matrix, in place of a drawn one. Its shape replaces `spec.m` and `spec.n`. `spec.path` is not
        read here, so pass that file's matrix.
    matrix_index : int
        Which of the seed's independent matrices to draw. The signals x do not depend on it.

    Attributes
    ----------
    A : (m, n) array, sparse matrix or LinearOperator
        The matrix, in float64. A convolution or Fourier samples are an operator on flat, real vectors, which
        a network takes without a dense copy.
    is_drawn : bool
        Whether A was drawn, so that another like it can be.

    Examples
    --------
    >>> problem = unrolled.data.Problem(unrolled.data.DataSpec(m=30, n=60, k=4), seed=0)
    >>> signals = problem.draw("test", 0, count=8)
    >>> np.allclose(unrolled.solve(problem.A, signals.y).x, signals.x)
    True
    """

    def __init__(self, spec: DataSpec, seed: int, A: Any = None, *, matrix_index: int = 0) -> None:
        self.seed = as_count(seed, "seed")
        self._matrix_index = matrix_index
        self.is_drawn = A is None
        if A is not None:
            A = as_matrix(A)
            spec = replace(spec, m=A.shape[0], n=A.shape[1])
            check_shape(spec)
        elif spec.path is not None:
            raise InputError(
                f"data.path is {spec.path!r}, but no matrix was given. "
                "Read it with unrolled.io.read_matrix and pass it as A."
            )
        else:
            A = _draw(MATRICES[spec.matrix], spec, self._generator(MATRIX_STREAM, matrix_index))
        self.spec = spec
        self.A: Matrix = with_unit_columns(A) if spec.unit_columns else A

    @property
    def k(self) -> int:
        """The upper bound on the k of the signals drawn.

        Bernoulli supports have none below n, so theirs is one that under 1 signal in 100 million exceeds.
        """
        highest = self.spec.k_range[1]
        if self.spec.support == "bernoulli":
            return min(self.spec.n, highest + 6 * math.ceil(math.sqrt(highest) + 1))
        return highest

    @property
    def k_range(self) -> tuple[int, int]:
        """The lowest and the highest k, or mean k for Bernoulli supports."""
        return self.spec.k_range

    def describe(self) -> str:
        """Say what the problem is, in a few words.

        Returns
        -------
        str
            The shape and the k, such as "600 x 2000, k = 160".
        """
        return f"{self.spec.m} x {self.spec.n}, k = {' to '.join(map(str, dict.fromkeys(self.k_range)))}"

    def draw(self, split: str, index: int | tuple[int, ...], count: int, k: int | None = None) -> Signals:
        """Draw a batch. The same seed and arguments always give the same one, whatever was drawn before.

        Parameters
        ----------
        split : str
            The stream: "train", "validation" or "test".
        index : int or tuple of int
            Which batch of the stream, such as the number of a training step.
        count : int
            The number of signals.
        k : int, optional
            The number of nonzeros, in place of `spec.k`.

        Returns
        -------
        Signals
            x of shape (count, n), y of (count, m), and each signal's k.
        """
        spec = self.spec
        if spec.signals is not None:
            raise InputError(
                f"data.signals is {spec.signals!r}, but a sweep or a plain Problem draws its own. "
                "Leave it out, or from Python use RecordedProblem."
            )
        rng = self._stream(split, index)
        count = as_count(count, "The number of signals", 1)
        low, high = spec.k_range if k is None else (as_count(k, "k", 1),) * 2
        if high > spec.n:
            raise InputError(f"k is {high}, but must be at most the number of unknowns, n = {spec.n}.")
        support, told = _draw(
            SUPPORTS[spec.support], spec, rng, rng.integers(low, high + 1, size=count), spec.n
        )
        x = _draw(MAGNITUDES[spec.magnitudes], spec, rng, support)
        return Signals(x, self._measure(x, rng), told)

    def unseen(self) -> "Problem":
        """Draw another matrix, to test a network on one that it was not trained on.

        Returns
        -------
        Problem
            The same signals on the new matrix, or this problem itself if the matrix is your own.
        """
        return Problem(self.spec, self.seed, matrix_index=self._matrix_index + 1) if self.is_drawn else self

    def _measure(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        spec, y = self.spec, np.ascontiguousarray(x @ self.A.T)
        level = Level(spec.noise_norm, spec.snr_db, spec.l1_snr)
        return y + _draw(NOISES[spec.noise], spec, rng, y, level) if spec.noisy else y

    def _stream(self, split: str, index: int | tuple[int, ...]) -> np.random.Generator:
        return self._generator(SPLITS[as_choice(split, "split", SPLITS)], index)

    def _generator(self, stream: int, index: int | tuple[int, ...]) -> np.random.Generator:
        parts = [as_count(part, "index") for part in (index if isinstance(index, tuple) else (index,))]
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(stream, *parts)))


def settings_of(ensemble: Callable[..., Any]) -> list[str]:
    """The fields of `DataSpec` that an ensemble reads, which its keyword-only arguments name."""
    return inspect.getfullargspec(ensemble).kwonlyargs


def _draw(ensemble: Callable[..., Any], spec: DataSpec, *arguments: Any) -> Any:
    """Call an ensemble with its settings."""
    return ensemble(*arguments, **{key: getattr(spec, key) for key in settings_of(ensemble)})
