"""The public data that some benchmarks read. It is not part of the project."""

import os
from pathlib import Path

import numpy as np
from scipy import ndimage

from unrolled.io import read_matrix

DATA = Path(os.environ.get("UNROLLED_DATA", Path(__file__).parents[2] / "shared" / "data"))


def usgs_library() -> np.ndarray:
    """498 mineral spectra in 224 bands (Clark et al., USGS Open-File Report 93-592)."""
    return read_matrix(DATA / "usgs" / "USGS_1995_Library.mat", "datalib", "3:").astype(np.float64)


def samson() -> dict[str, np.ndarray]:
    """A real `cube`, with the reference `spectra` and `shares` of F. Zhu (2017), and absent `minerals`."""
    with np.load(DATA / "samson" / "samson.npz") as stored:
        scene = {name: stored[name].astype(np.float64) for name in stored}
    return scene | {"cube": scene["cube"] / 1402}


def tissues() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, the true fractions and y of 33 mixtures of RNA (Shen-Orr et al., 2010), three of each kind."""
    names = ("signature_600x3", "proportions", "mixtures_600x33")
    A, X, Y = (read_matrix(DATA / "tissue-mixtures" / f"{name}.csv") for name in names)
    return A, X.T[9:], Y.T  # the first nine samples are the pure ones in A


def blood() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, the fractions of 17 cell types by flow cytometry, and y of 12 samples (Monaco et al., 2019)."""
    names = ("signature", "percentages", "samples")
    A, X, Y = (read_matrix(DATA / "blood" / f"{name}.csv") for name in names)
    return A, X / X.sum(axis=1, keepdims=True), Y.T


def calcium_traces(name: str) -> list[list[np.ndarray]]:
    """Each neuron's fluorescence, and its spikes, in "gcamp6f" or "gcamp6s" (Rupprecht et al., 2021)."""
    with np.load(DATA / "calcium" / f"{name}.npz") as stored:
        return [np.split(stored[part].astype(float), stored["starts"]) for part in ("fluorescence", "spikes")]


def spike_correlation(found: np.ndarray, spikes: np.ndarray) -> float:
    """After smoothing both by 1.5 frames, at the best delay of -1 to 3 frames."""
    x, true = (ndimage.gaussian_filter1d(each, 1.5) for each in (found, spikes))
    return max(np.corrcoef(np.roll(x, -delay), true)[0, 1] for delay in range(-1, 4))
