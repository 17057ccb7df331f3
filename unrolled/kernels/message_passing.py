"""Approximate message passing (Donoho, Maleki and Montanari) with a firm threshold, one signal at a time.

    r <- x + A'z,   x <- firm(r),   z <- y - A x + (sum of dx/dr) / m * z

Only A'z is kept. With the Gram matrix at hand a step reads one of its rows for each nonzero of x, so sparse
signals cost far less than a product with A. Those reads are bound by memory, so the rows are 16-bit integers.
"""

import numpy as np
from scipy.special import ndtr

from unrolled.core.arrays import Array
from unrolled.core.verdict import CERTAIN, LIKELY
from unrolled.kernels.compiler import kernel
from unrolled.kernels.rounded import ONE, subtract_gram_rows
from unrolled.kernels.simd import every, summed, where
from unrolled.kernels.vectors import aligned, correlate, list_above, subtract_combination
from unrolled.kernels.widths import ROWS_A_PASS, WORDS

# In deviations of r, the threshold is zero below a low end, the identity above _HIGH, and linear between.
# The low end falls from LIKELY with the share of entries that are faint beyond what noise explains, and with
# the share of y that is unexplained. A search chose these numbers, for the fewest rows read and failures on
# simulated signals: Gaussian matrices of several shapes; half-normal, equal, uniform or log-normal values.
_HIGH, _LOWEST, _FAINT, _FALL, _FALL_AT_FIRST = 5.0, 1.6, 2.0, 28.0, 0.7
_FAINT_BY_CHANCE = float(ndtr(-_FAINT))
_PROGRESS = 0.97
_PATIENCE = 5
_ZERO = np.float32(0)  # a plain number would widen the arithmetic


@kernel
def pass_messages(
    gram: Array,
    atoms: Array,
    Q: Array,
    k: int,
    max_iter: int,
    counts: Array,
    iterations: Array,
    clear: Array,
) -> None:
    """Replace each row of Q = Y A by scores for its support. Floats are float32.

    `clear` gets whether the noise in them died away, and if so `counts` how many are worth a pursuit.
    `gram` is that of `Rounded`, or empty. k may be n.
    """
    n, m = atoms.shape
    space = aligned(3, -(-n // WORDS) * WORDS, Q)
    g, r, x = space[0], space[1, :n], space[2]
    active, weights = np.empty(n + ROWS_A_PASS, np.int64), np.empty(n + ROWS_A_PASS, np.int16)
    for j in range(n, len(g)):
        g[j] = 0
    for row in range(len(Q)):
        q, size, least, idle = Q[row], 0, np.inf, 0
        for j in every(n):
            g[j] = q[j]
        for step in range(1, max_iter + 1):
            for j in every(n):
                r[j] = g[j]
            for i in every(size):
                r[active[i]] += x[i]
            deviation = _deviation(r)
            certain = _count_above(r, CERTAIN * deviation)
            iterations[row] = step
            # y has norm 1, so nonzeros are near certain ** -0.5, and the least is `certain` times smaller.
            margin = 0.2 if certain >= k else 0.01
            clear[row] = deviation < max(margin / max(certain, 1) ** 1.5, 1 / ONE)
            idle = 0 if deviation < _PROGRESS * least else idle + 1
            least = min(least, deviation)
            if clear[row] or idle == _PATIENCE or not deviation < 2 * least or step == max_iter:
                counts[row] = _count_above(r, LIKELY * deviation)
                break
            faint = (_count_above(r, _FAINT * deviation) - certain) / n - _FAINT_BY_CHANCE
            low = max(LIKELY - _FALL * max(faint, 0) - _FALL_AT_FIRST * deviation * np.sqrt(m), _LOWEST)
            size, slopes = _threshold(r, low * deviation, _HIGH * deviation, active, x)
            onsager = np.float32(slopes / m)
            for j in every(n):
                g[j] = q[j] + onsager * g[j]
            if len(gram):
                subtract_gram_rows(g, gram, active, x, size, weights, step % 2 == 0)
            else:
                minus_fit = np.zeros(m, np.float32)
                subtract_combination(minus_fit, atoms, active, x, size)
                correlate(atoms, np.arange(n), minus_fit, r)
                for j in every(n):
                    g[j] += r[j]
        for j in every(n):
            q[j] = r[j]


@kernel
def _deviation(r: Array) -> float:
    """That of the noise in r. As x >= 0, the negative entries are all noise."""
    energy, count = _ZERO, np.int32(0)
    for j in every(len(r)):
        value = r[j]
        energy += summed(where(value < 0, value * value, _ZERO))
        count = np.int32(count + summed(value < 0))
    return float(np.sqrt(energy / max(int(count), 1)))


@kernel
def _count_above(r: Array, level: float) -> int:
    bound, count = np.float32(level), np.int32(0)
    for j in every(len(r)):
        count = np.int32(count + summed(r[j] > bound))
    return int(count)


@kernel
def _threshold(r: Array, low: float, high: float, active: Array, x: Array) -> tuple[int, float]:
    """List the nonzeros of firm(r) and their places. Returns their number, and the sum of dx/dr."""
    start, end, slope = np.float32(low), np.float32(high), np.float32(high / (high - low))
    size, steep = list_above(r, start, active), np.int32(0)
    for i in every(size):
        x[i] = r[active[i]]
    for i in every(size):
        value = x[i]
        steep = np.int32(steep + summed(value <= end))
        x[i] = where(value > end, value, slope * (value - start))
    return size, size + steep * (slope - 1.0)
