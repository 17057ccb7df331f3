"""Ensembles of noise e for y = A x + e. The kind (`NOISES`) and the level are chosen separately."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from unrolled.core.errors import InputError
from unrolled.data.signals import exact, scatter

if TYPE_CHECKING:
    from unrolled.data.spec import DataSpec

# NumPy draws Poisson counts as 64-bit integers.
LARGEST_COUNT = 1e18


def gaussian(rng: Generator, clean: np.ndarray, spec: DataSpec) -> np.ndarray:
    """A uniformly random direction."""
    return _at_level(rng.standard_normal(clean.shape), clean, spec)


def even(rng: Generator, clean: np.ndarray, spec: DataSpec) -> np.ndarray:
    """Uniform on a sphere of the 1-norm: the evenly spread noise (r = 1) of Petersen et al."""
    return _at_level(rng.laplace(size=clean.shape), clean, spec)


def peaky(rng: Generator, clean: np.ndarray, spec: DataSpec) -> np.ndarray:
    """`outliers` measurements moved equally far, up or down. One is r = 0 in Petersen et al."""
    corrupted, _ = exact(rng, np.full(len(clean), spec.outliers), spec.m)
    return _at_level(scatter(rng.choice([-1.0, 1.0], corrupted.sum()), corrupted), clean, spec)


def contamination(rng: Generator, clean: np.ndarray, spec: DataSpec) -> np.ndarray:
    """Peaky noise that only adds, as when pools of specimens are contaminated."""
    return np.abs(peaky(rng, clean, spec))


def multiplicative(rng: Generator, clean: np.ndarray, spec: DataSpec) -> np.ndarray:
    """Gaussian noise in proportion to each measurement."""
    return _at_level(clean * rng.standard_normal(clean.shape), clean, spec)


def poisson(rng: Generator, clean: np.ndarray, spec: DataSpec) -> np.ndarray:
    """Counting noise: y is a whole number of quanta, whose size gives the level on average.

    Rescaling the noise afterwards would make it something other than Poisson. For `l1_snr` the average
    relies on the normal approximation, which needs more than a few counts a measurement.
    """
    if (clean < 0).any():
        raise InputError(
            "data.noise='poisson' needs A x >= 0, but the matrix has negative entries. "
            "Use a nonnegative one, such as data.matrix=left_regular, or another data.noise."
        )
    mean_size = 1 if spec.l1_snr is None else np.sqrt(2 / np.pi)
    quantum = _level_factor(mean_size * np.sqrt(clean), clean, spec) ** 2
    counts = np.divide(clean, quantum, out=np.zeros_like(clean), where=quantum > 0)
    if counts.max() > LARGEST_COUNT:
        raise InputError(
            f"data.noise='poisson' at this level means {counts.max():.0e} counts, and at most "
            f"{LARGEST_COUNT:.0e} can be drawn. Ask for more noise, or use data.noise=gaussian."
        )
    return quantum * rng.poisson(counts) - clean


#: Each gives the noise for the clean measurements A x, of shape (count, m).
NOISES: dict[str, Callable[[Generator, np.ndarray, DataSpec], np.ndarray]] = {
    "gaussian": gaussian,
    "even": even,
    "peaky": peaky,
    "contamination": contamination,
    "multiplicative": multiplicative,
    "poisson": poisson,
}


def _at_level(noise: np.ndarray, clean: np.ndarray, spec: DataSpec) -> np.ndarray:
    return noise * _level_factor(noise, clean, spec)


def _level_factor(noise: np.ndarray, clean: np.ndarray, spec: DataSpec) -> np.ndarray:
    """The factor, one a signal, that brings `noise` to the level that the spec asks for."""

    def norm(rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(rows, ord=2 if spec.l1_snr is None else 1, axis=1, keepdims=True)

    if spec.l1_snr is not None:
        wanted = norm(clean) / spec.l1_snr
    elif spec.snr_db is not None:
        wanted = norm(clean) * 10 ** (-spec.snr_db / 20)
    else:
        wanted = np.asarray(spec.noise_norm)
    size = norm(noise)
    return np.divide(wanted, size, out=np.zeros_like(size), where=size > 0)
