"""Which atoms occur together in some examples."""

import numpy as np
from scipy import sparse
from scipy.special import bdtrc

from unrolled.core.arrays import Array

# An atom belongs to another's group if that one closes this share of the gap between its usual chance and
# certainty, and luck would do as much for any pair of atoms only this often.
_LEAST_LIFT, _CHANCE = 0.4, 0.01


def find_groups(is_used: Array) -> list[list[int]]:
    """For each atom that occurs, those that come with it, each such group once. Empty if all come alone."""
    used = sparse.csr_array(is_used, dtype=np.float64)
    together, counts = sparse.coo_array(used.T @ used), is_used.sum(axis=0)
    (first, second), usual = together.coords, counts[together.coords[1]] / len(is_used)
    is_lifted = together.data / counts[first] - usual >= _LEAST_LIFT * (1 - usual)
    first, second, shared, usual = (each[is_lifted] for each in (first, second, together.data, usual))
    is_sure = (first == second) | (
        bdtrc(shared - 1, counts[first], usual) < _CHANCE / np.count_nonzero(counts) ** 2
    )
    groups = {tuple(np.sort(second[is_sure & (first == atom)]).tolist()) for atom in np.flatnonzero(counts)}
    return sorted(map(list, groups)) if max(map(len, groups), default=0) > 1 else []
