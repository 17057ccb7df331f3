"""Whether a matrix has many nearly parallel columns, which defeats every method built for random ones."""

import numpy as np

from unrolled.core.arrays import Array

_SAMPLE = 32
_NEARLY_PARALLEL = 0.9


def is_coherent(atoms: Array) -> bool:
    """Whether a quarter or more of the unit rows of `atoms` have a nearly parallel neighbour, by a sample."""
    sample = np.unique(np.linspace(0, len(atoms) - 1, _SAMPLE).astype(int))
    cosines = np.abs(atoms[sample] @ atoms.T)
    cosines[np.arange(len(sample)), sample] = 0
    return bool(np.mean(cosines.max(axis=1) > _NEARLY_PARALLEL) >= 0.25)
