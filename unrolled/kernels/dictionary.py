"""A dense matrix in the form the kernels work on: unit columns, stored as rows."""

import threading
from functools import cached_property

import numpy as np

from unrolled.core.arrays import Array, nonzero, norms
from unrolled.kernels import pursuit
from unrolled.kernels.active_set import UNLIMITED
from unrolled.kernels.compiler import is_compiled
from unrolled.kernels.pivoting import MOST_IN_TABLE, Table, are_apart
from unrolled.kernels.rounded import Rounded
from unrolled.kernels.vectors import aligned
from unrolled.parallel.threads import for_blocks

_LARGEST_GRAM = 8192
_GRAM_BLOCK = 256


class Dictionary:
    """The unit atoms of A, their original norms, and Gram matrices that are built when they pay.

    Every method takes signals of norm one or zero, and returns coefficients of the unit atoms.
    """

    def __init__(self, A: Array, threads: int = 1) -> None:
        self.m, self.n = A.shape
        self.threads = threads
        self.scales = np.empty(self.n)
        self.atoms = aligned.in_python(self.n, self.m, self.scales)
        self.single_atoms = np.empty((self.n, self.m), np.float32)

        def normalise(block: slice) -> None:
            self.atoms[block] = A[:, block].T
            self.scales[block] = norms(self.atoms[block])
            self.atoms[block] /= nonzero(self.scales[block])[:, None]
            self.single_atoms[block] = self.atoms[block]

        for_blocks(normalise, self.n, 128, threads)
        self._grams: dict[type, Array] = {}
        self._rounded: Rounded | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[Array, int]]:
        return Dictionary, (self.atoms.T * self.scales, self.threads)

    def gram(self, dtype: type) -> Array:
        """A'A of the unit atoms, or an empty array if it would be too large."""
        with self._lock:
            if dtype not in self._grams:
                self._grams[dtype] = self._build_gram(dtype)
            return self._grams[dtype]

    def built_gram(self, dtype: type) -> Array:
        """The Gram matrix if it has been built, or else an empty array."""
        return self._grams.get(dtype, np.empty((0, 0), dtype))

    def round(self) -> None:
        """Build the matrices of 16-bit integers, which pay for many signals."""
        with self._lock:
            if self._rounded is None and len(gram := self.gram(np.float32)):
                self._rounded = Rounded(self.atoms, gram, self.threads)

    @property
    def rounded_gram(self) -> Array:
        """The Gram matrix in integers if it has been built, or else an empty array."""
        return np.empty((0, 0), np.int16) if self._rounded is None else self._rounded.gram

    def correlations(self, Y: Array) -> Array:
        """Y A in float32, with enough digits for a search."""
        if self._rounded is not None and is_compiled():  # NumPy has no fast product of integers
            return self._rounded.correlations(Y)
        return Y.astype(np.float32) @ self.single_atoms.T

    def _build_gram(self, dtype: type) -> Array:
        size = self.n if self.n <= _LARGEST_GRAM else 0
        gram: Array = aligned.in_python(size, size, np.empty(0, dtype))
        atoms = self.single_atoms if dtype is np.float32 else self.atoms

        def fill(block: slice) -> None:
            np.matmul(atoms[block], atoms[block.start :].T, out=gram[block, block.start :])
            gram[block.stop :, block] = gram[block, block.stop :].T

        for_blocks(fill, size, _GRAM_BLOCK, self.threads)
        if dtype is np.float32:  # these sums are the largest, and so is their rounding
            np.fill_diagonal(gram, self.scales > 0)
        return gram

    def expect(self, pursuits: int, width: int, dtype: type) -> None:
        """Build the Gram matrix now if this many pursuits would otherwise spend more on its parts."""
        if pursuits * width**2 > self.n**2:
            self.gram(dtype)

    def pursue(
        self, Y: Array, scores: Array, widths: Array | int, dtype: type = np.float64, refine: bool = True
    ) -> tuple[Array, Array]:
        """NNLS on each signal's best-scored atoms, searched in `dtype`. Returns X and the residuals."""
        return pursuit.pursue(self.atoms, self.built_gram(dtype), Y, scores, widths, refine)

    @cached_property
    def _table(self) -> Table | None:
        gram = self.gram(np.float64)
        return Table(self.atoms, gram) if are_apart(gram) else None

    def nnls(
        self, Y: Array, start: Array | None = None, budget: int = UNLIMITED
    ) -> tuple[Array, Array, Array]:
        """NNLS on all atoms, in at most `budget` steps. Returns X, the residuals and the steps taken."""
        if len(gram := self.gram(np.float64)):
            repays_table = is_compiled() and self.n <= MOST_IN_TABLE and 4 * len(Y) >= 2**self.n
            table = self._table if repays_table else None
            return pursuit.fit_all(self.atoms[None], gram[None], Y, start, budget, table)
        # Too many atoms for a Gram matrix: refit the support plus the steepest outsiders while that helps.
        X, R = np.zeros((len(Y), self.n)), Y.copy()
        rows, steps = np.arange(len(Y)), np.zeros(len(Y), int)
        while len(rows):
            scores = np.where(X[rows] > 0, 2 + X[rows], R[rows] @ self.atoms.T)
            widths = np.count_nonzero(X[rows], axis=1) + max(self.m // 4, 8)
            before = norms(R[rows])
            X[rows], R[rows] = self.pursue(Y[rows], scores, widths)
            steps[rows] += 1
            rows = rows[(norms(R[rows]) < before * (1 - 1e-13) - 1e-15) & (steps[rows] < budget)]
        return X, R, steps
