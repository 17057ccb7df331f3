"""How far to trust an answer, and what to try if it is not converged."""

from enum import StrEnum

import numpy as np

from unrolled.core.errors import Message, option


class Status(StrEnum):
    """How far to trust a signal's x. Members are strings: `Status.CONVERGED == "converged"`.

    A status speaks of the fit. How far noise could move x is a matter for `uncertainty`.

    Attributes
    ----------
    CONVERGED
        x is the only exact fit, or is a proven optimum, or leaves only what looks like noise. Or it is
        the estimate of a network from `fit`, and resembles those that proved good in its test.
    MAX_ITER
        The iterations ran out, and x is the best one seen.
    STALLED
        x is the best fit found, but what is left of y could be signal that it misses. x may be wrong. Good
        fits are doubted too if the noise is not white or the rows are few, so pass `noise` if you know it.
    DIVERGED
        The iteration blew up, and x is the best one seen.
    UNSUITABLE
        The method "amp" or "vamp" failed on a matrix that does not look random.
    INVALID
        This y holds NaN or Inf, or no measurement in use, so its x is NaN. One warning names such signals.
    NOT_SPARSE
        No k was given and no one sparse x explains y, so x is the optimum on all atoms.

    Examples
    --------
    >>> status = unrolled.solve([[1, 1], [0, 1]], [3, 1]).status
    >>> status == "converged"
    True
    >>> print(unrolled.Status.MAX_ITER.message)
    The iterations ran out and x is the best one seen. Raise max_iter.
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    STALLED = "stalled"
    DIVERGED = "diverged"
    UNSUITABLE = "unsuitable"
    INVALID = "invalid"
    NOT_SPARSE = "not_sparse"

    @property
    def message(self) -> str:
        """A sentence that says what the status means, and what to change."""
        return advice(self, has_k=False, has_noise=False)


_MESSAGES = {
    Status.CONVERGED: "x is optimal, or explains y up to the tolerance or up to what looks like noise.",
    Status.MAX_ITER: f"The iterations ran out and x is the best one seen. Raise {option('max_iter')}.",
    Status.STALLED: "x is the best fit found, but what is left of y could be signal that it misses.",
    Status.DIVERGED: f"The iteration blew up and x is the best one seen. Lower {option('stepsize')}.",
    Status.UNSUITABLE: "A is not the wide, random-looking matrix this method needs. "
    f"Use {option('method', 'auto')}.",
    Status.INVALID: "y holds NaN or Inf, or no measurement in use, so x is NaN. "
    f"To leave out NaN and masked values, pass {option('missing', 'ignore')}.",
    Status.NOT_SPARSE: "No sparse x was found that alone explains y, so x is the plain optimum. "
    f"To accept the optimum, pass {option('prune', False)}.",
}


def advice(status: Status, *, has_k: bool, has_noise: bool) -> Message:
    """A status's message, with the settings that can help a call that was or was not given k and noise."""
    if status not in (Status.STALLED, Status.NOT_SPARSE):
        return Message(_MESSAGES[status])
    k, noise = option("k"), option("noise")
    remedy = {
        (True, True): f"Raise {k} or {noise}.",
        (True, False): f"Raise {k}, or pass {noise} if y is this noisy.",
        (False, True): f"Raise {noise} if y is noisier.",
        (False, False): f"Pass {noise} if y is this noisy.",
    }[has_k, has_noise]
    wild = f"If a few values are wild, pass {option('loss', 'l1')}."
    dense = f"If x is not sparse, pass {option('ridge', 'auto')} or learn what it looks like with fit."
    return Message(" ".join([_MESSAGES[status], remedy, wild, *[dense] * (not has_k)]))


def statuses(count: int, status: Status) -> np.ndarray:
    """An array of one status. `np.full` would turn the member into a plain string."""
    array = np.empty(count, dtype=object)
    array.fill(status)
    return array
