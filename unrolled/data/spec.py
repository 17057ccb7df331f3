"""The description of a family of problems. Its fields are the keys of the Hydra group `data`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NoReturn

from unrolled.core.checks import as_choice, as_count, as_flag, as_positive
from unrolled.core.errors import InputError
from unrolled.data.matrices import MATRICES, OPERATORS, block_side, complex_frequencies
from unrolled.data.noise import NOISES, Level
from unrolled.data.signals import MAGNITUDES, SUPPORTS

NOISE_LEVELS = Level._fields
_ENSEMBLES: dict[str, Any] = {
    "matrix": MATRICES,
    "magnitudes": MAGNITUDES,
    "support": SUPPORTS,
    "noise": NOISES,
}


@dataclass(frozen=True, kw_only=True)
class DataSpec:
    """How to draw A, x and e in y = A x + e. Its fields are the config keys under `data`.

    The defaults are the standard problem of Bian et al. (2026).

    Parameters
    ----------
    m : int
        The number of measurements, or rows of A. A matrix of your own replaces it.
    n : int
        The number of unknowns, or columns of A. A matrix of your own replaces it.
    k : int or (int, int)
        The number of nonzeros, or an inclusive range from which each signal draws its own.
    matrix : str
        How A is drawn:

        - "gaussian": independent normal entries of variance 1 / m.
        - "folded_gaussian": their absolute values.
        - "mixed_sign": those, each negated with probability `negative_share`.
        - "bernoulli": 1 with probability `density`, and otherwise 0.
        - "left_regular": a sparse matrix with `degree` entries of 1 / degree in each column.
        - "conditioned": random singular vectors, and singular values that fall geometrically.
        - "convolution": a Gaussian `blur` on the grid `shape`, as an operator. If m is below n, each
          measurement sums a square block of n / m entries.
        - "fourier": the real and imaginary parts of m / 2 random Fourier coefficients on that grid, as an
          operator.
    negative_share : float
        For "mixed_sign", the probability that an entry is negative.
    density : float
        For a "bernoulli" matrix, the probability that an entry is 1.
    degree : int
        For "left_regular", the number of nonzeros in each column.
    condition : float
        For "conditioned", the largest singular value over the smallest.
    blur : float
        For "convolution", the standard deviation of the kernel, in entries of x.
    unit_columns : bool
        Scale the columns of A, drawn or your own, to Euclidean norm 1.
    magnitudes : str
        How large the nonzeros are:

        - "half_normal": absolute values of standard normal numbers.
        - "flat": all 1.
        - "uniform": between 0 and 1.
        - "log_normal": exponentials of standard normal numbers.
        - "simplex": uniformly random proportions that sum to 1.
        - "compressible": no entry is zero, but they fall off by `decay`.
    decay : float
        For "compressible", the i-th largest entry is i to the power of minus this.
    support : str
        Where the nonzeros lie:

        - "exact": in any k positions.
        - "replacement": in k positions drawn with replacement, and so perhaps fewer.
        - "bernoulli": in each position with probability k / n.
        - "runs": in runs of `cluster_size` neighbours.
        - "blobs": in round blobs of `cluster_size` entries on the grid `shape`.
        - "common": `common_share` of them among `common_atoms` positions.
    cluster_size : int
        The entries of a run or a blob. There are k / cluster_size of them. They may overlap, and a method
        that needs k is told the true number of nonzeros.
    shape : tuple of int, optional
        The grid of n entries that x lies on, row by row, such as (28, 28). Blobs need it, and plots and
        operators use it. Without it, x is a line.
    common_atoms : int
        For "common", the number of favoured positions. They are the same for every seed.
    common_share : float
        For "common", the share of a signal's nonzeros that lies among those.
    noise : str
        The kind of noise. There is none until `noise_norm`, `snr_db` or `l1_snr` sets its level, and at most
        one of them may.

        - "gaussian": in a uniformly random direction.
        - "even": uniform on a sphere of the 1-norm, as in Petersen et al. (2021).
        - "peaky": `outliers` measurements move equally far, up or down.
        - "contamination": the same, but only up.
        - "multiplicative": Gaussian, in proportion to each measurement.
        - "poisson": that of counts, which has the level on average. It needs A x >= 0.
    outliers : int
        The number of measurements that "peaky" and "contamination" corrupt.
    noise_norm : float, optional
        The level of each signal's noise as its Euclidean norm, |e|.
    snr_db : float, optional
        The level as a signal-to-noise ratio in decibels, 20 log10(|A x| / |e|).
    l1_snr : float, optional
        The level as the 1-norm of A x over that of e.
    path : str, optional
        A file that holds your own A, in any format of `unrolled.io.read_table`.
    variable : str, optional
        The name of the array in that file.
    columns : str, optional
        A slice of its columns, such as "3:".
    signals : str, optional
        Your own x, one a row, as `file:variable[slice]`. `RecordedProblem` says what they must be.
    measurements : str, optional
        Their y, likewise. `path` must then hold the matrix that made them.

    Examples
    --------
    >>> spec = unrolled.data.DataSpec(m=30, n=60, k=(2, 5), snr_db=40)
    >>> spec.k_range, spec.noisy
    ((2, 5), True)
    """

    m: int = 600
    n: int = 2000
    k: int | tuple[int, int] = 160
    matrix: str = "gaussian"
    negative_share: float = 0.25
    density: float = 0.5
    degree: int = 10
    condition: float = 100.0
    blur: float = 1.0
    unit_columns: bool = False
    magnitudes: str = "half_normal"
    decay: float = 1.5
    support: str = "exact"
    cluster_size: int = 15
    shape: tuple[int, ...] | None = None
    common_atoms: int = 100
    common_share: float = 0.85
    noise: str = "gaussian"
    outliers: int = 1
    noise_norm: float | None = None
    snr_db: float | None = None
    l1_snr: float | None = None
    path: str | None = None
    variable: str | None = None
    columns: str | None = None
    signals: str | None = None
    measurements: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", _as_k(self.k))
        object.__setattr__(self, "shape", _as_shape(self.shape))
        for key in ("m", "n", "degree", "outliers", "cluster_size", "common_atoms"):
            object.__setattr__(self, key, as_count(getattr(self, key), f"data.{key}", 1))
        for key, ensembles in _ENSEMBLES.items():
            as_choice(getattr(self, key), f"data.{key}", ensembles)
        self._check_numbers()
        if self.path is None:  # the shape of a matrix in a file is not known yet: Problem checks it
            self._check_against_the_matrix()
            self._check_operator()
        self._check_files()
        self._check_noise_level()

    @property
    def k_range(self) -> tuple[int, int]:
        """The lowest and the highest k, which are equal when k is fixed."""
        return self.k if isinstance(self.k, tuple) else (self.k, self.k)

    @property
    def noisy(self) -> bool:
        """Whether any noise is added to A x."""
        return bool(self.noise_norm) or self.snr_db is not None or self.l1_snr is not None

    def _check_numbers(self) -> None:
        as_flag(self.unit_columns, "data.unit_columns")
        for key in ("density", "decay", "blur"):
            as_positive(getattr(self, key), f"data.{key}")
        for key in ("negative_share", "density", "common_share"):
            self._check_between(key, 0, 1)
        self._check_between("condition", 1, 1e16)
        if self.support == "blobs" and self.shape is None:
            self._refuse("shape", "the grid that the blobs lie on, such as [28,28]")

    def _check_against_the_matrix(self) -> None:
        if self.shape is not None and math.prod(self.shape) != self.n:
            self._refuse("shape", f"a grid with as many entries as there are unknowns, data.n = {self.n}")
        if self.support == "common" and self.common_atoms > self.n:
            self._refuse("common_atoms", f"at most the number of unknowns, data.n = {self.n}")
        if self.signals is None and self.k_range[1] > self.n:
            self._refuse("k", f"at most the number of unknowns, data.n = {self.n}")
        for key in ("degree", "outliers") if self.matrix == "left_regular" else ("outliers",):
            if getattr(self, key) > self.m:
                self._refuse(key, f"at most the number of measurements, {self.m}")

    def _check_operator(self) -> None:
        grid = self.shape or (self.n,)
        if self.matrix in OPERATORS and self.unit_columns:
            self._refuse("unit_columns", f"false for data.matrix={self.matrix}, whose entries are not stored")
        if self.matrix == "convolution" and len(grid) > 3:
            self._refuse("shape", "a grid of 1 to 3 axes for a convolution")
        if self.matrix == "convolution" and not block_side(self.m, grid):
            self._refuse("m", f"data.n = {self.n}, or the number of square blocks that tile the grid {grid}")
        if self.matrix == "fourier":
            most = 2 * len(complex_frequencies(grid))
            if self.m % 2 or self.m > most:
                self._refuse("m", f"even and at most {most}, since it counts real and imaginary parts")

    def _check_files(self) -> None:
        for key in ("path", "variable", "columns"):
            value = getattr(self, key)
            if value is not None and not isinstance(value, str):
                self._refuse(key, "a slice such as 3: or 0:100" if key == "columns" else "text")
            if value is not None and self.path is None:
                raise InputError(f"data.{key} is {value!r}, but there is no file to read. Set data.path too.")
        for key in ("signals", "measurements"):
            if not isinstance(getattr(self, key), str | None):
                self._refuse(key, "a file, or a part of one such as pairs.npz:x")
        if self.measurements is not None and self.signals is None:
            raise InputError("data.measurements needs the x that they measure. Set data.signals too.")

    def _check_noise_level(self) -> None:
        levels = [f"data.{key}" for key in NOISE_LEVELS if getattr(self, key) is not None]
        if len(levels) > 1:
            raise InputError(f"{' and '.join(levels)} each set the noise level. Keep only one.")
        if not levels and self.noise != "gaussian":
            raise InputError(
                f"data.noise is {self.noise!r}, but it has no level. "
                "Set data.noise_norm, data.snr_db or data.l1_snr."
            )
        if self.noise_norm is not None:
            as_positive(self.noise_norm, "data.noise_norm", or_zero=True)
        if self.snr_db is not None:
            self._check_between("snr_db", -400, 400)
        if self.l1_snr is not None:
            as_positive(self.l1_snr, "data.l1_snr")

    def _check_between(self, key: str, low: float, high: float) -> None:
        value: Any = getattr(self, key)
        if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
            self._refuse(key, f"a number from {low} to {high}")

    def _refuse(self, key: str, needed: str) -> NoReturn:
        raise InputError(f"data.{key} is {getattr(self, key)!r}, but must be {needed}.")


def overlaid(data: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`data` settings with changes. A new noise level replaces the old, whichever way that was stated."""
    return data | (dict.fromkeys(NOISE_LEVELS) if changes.keys() & NOISE_LEVELS else {}) | changes


def check_shape(spec: DataSpec) -> None:
    """Check the settings against m and n, which a spec with a path puts off until the file is read."""
    replace(spec, path=None, variable=None, columns=None)


def _as_k(k: Any) -> int | tuple[int, int]:
    if isinstance(k, str) or not isinstance(k, Sequence):
        return as_count(k, "data.k", 1)
    ends = [as_count(end, "An end of data.k", 1) for end in k]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"data.k is {ends}, but must be one number or a range [low,high].")
    return ends[0], ends[1]


def _as_shape(shape: Any) -> tuple[int, ...] | None:
    if shape is None:
        return None
    sides = shape if isinstance(shape, list | tuple) else [shape]
    return tuple(as_count(side, "A side of data.shape", 1) for side in sides)
