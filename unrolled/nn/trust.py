"""Whether an estimate is like those that proved good when the network was tested, on the same A."""

from typing import Any

import numpy as np
import torch

from unrolled.core.arrays import Array
from unrolled.nn.functional import row_scales
from unrolled.nn.operators.base import TorchOperator
from unrolled.nn.operators.convolution import Convolved

# An estimate is good if its error is below the first, and no further than the second above the median one.
_GOOD_DB, _ABOVE_MEDIAN_DB = -10.0, 10.0
_MARGIN = 1.2
_MOST_BAD = 0.02  # the share of trusted estimates that may have been bad


def learn_trust(matrix: TorchOperator, doubts: Array, errors_db: Array) -> dict[str, Any] | None:
    """The widest limits on the doubts within which nearly all tested estimates were good, as plain data."""
    is_good = errors_db <= min(_GOOD_DB, np.median(errors_db) + _ABOVE_MEDIAN_DB)
    for share in (1, 0.9, 0.75, 0.5) * bool(4 * is_good.sum() >= len(is_good)):
        limits = _MARGIN * np.quantile(doubts[is_good], share, axis=0)
        is_trusted = (doubts <= limits).all(axis=1)
        if is_trusted.any() and np.mean(~is_good[is_trusted]) <= _MOST_BAD:
            return {"limits": limits.tolist(), "matrix": _fingerprint(matrix)}
    return None


def trusted_limits(metadata: dict[str, Any], matrix: TorchOperator) -> Array | None:
    """Those of a network's report, unless it was tested on another A."""
    trust = metadata.get("report", {}).get("trust")
    is_same = trust is not None and np.allclose(trust["matrix"], _fingerprint(matrix), atol=1e-3)
    return np.array(trust["limits"]) if is_same else None


@torch.no_grad()
def _fingerprint(matrix: TorchOperator) -> list[float]:
    """A few numbers that are the same for A in any units, and for a convolution at any size."""
    matrix = Convolved(matrix.instrument) if isinstance(matrix, Convolved) else matrix
    (m, n), like = matrix.shape, matrix.like
    y = matrix(torch.arange(n, dtype=torch.float64).square().sin()[None].to(like))
    probes = torch.arange(4 * m, dtype=torch.float64).square().cos().reshape(m, 4)
    return (y / row_scales(y) @ probes.to(like))[0].tolist()
