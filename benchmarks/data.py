"""The public data that some benchmarks read. It is not part of the project."""

import os
from pathlib import Path

import numpy as np

from unrolled.io import read_matrix

DATA = Path(os.environ.get("UNROLLED_DATA", Path(__file__).parents[2] / "shared" / "data"))


def usgs_library() -> np.ndarray:
    """498 mineral spectra in 224 bands (Clark et al., USGS Open-File Report 93-592)."""
    return read_matrix(DATA / "usgs" / "USGS_1995_Library.mat", "datalib", "3:").astype(np.float64)
