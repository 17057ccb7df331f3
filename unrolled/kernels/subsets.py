"""The best few atoms of a coherent dictionary: prune an NNLS support, then swap atoms in a tabu search.

Everything works on the Gram matrix G and on b = A'y, for unit atoms and a unit y. The first `fixed` atoms of
a support are never taken out. `rss` is the squared residual.
"""

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels import cholesky
from unrolled.kernels.compiler import kernel
from unrolled.kernels.vectors import subtract_combination, subtract_multiple

# The normal equations cannot tell smaller squared residuals, or squared distances, from zero.
_EXACT = 1e-12
_STEPS_AN_ATOM = 24
_TENURE = 24
_MULTIPLICATIONS_A_SEARCH = 5e7


@kernel
def best_supports(
    G: Array,
    B: Array,
    starts: Array,
    kept: Array,
    k: int,
    m: int,
    penalty: Array,
    noise: Array,
    chosen: Array,
) -> None:
    """Mark in `chosen` each signal's best support of at most k atoms, beginning from its NNLS solution.

    With a `penalty` for each size, the size is chosen too. `noise` holds variances, or 0 where unknown.
    """
    support = np.empty(len(G), np.int64)
    for row in range(len(B)):
        size = 0
        chosen[row, :] = False
        for atom in kept:
            support[size], chosen[row, atom] = atom, True
            size += 1
        for atom in range(len(G)):
            if starts[row, atom] > 0 and not chosen[row, atom]:
                support[size] = atom
                size += 1
        size, fixed = _independent(G, support, size, len(kept))
        path = _eliminate(G, B[row], support, size, fixed)
        size = min(size, k)
        if len(penalty):
            best = _best_size(G, B[row], support, size, fixed, path, m, penalty, noise[row])
        else:
            best = support[:size]
            _swap(G, B[row], best, fixed)
        chosen[row, :] = False
        for atom in best:
            chosen[row, atom] = True


@kernel
def _independent(G: Array, support: Array, size: int, fixed: int) -> tuple[int, int]:
    """Drop the atoms that lie in the span of earlier ones. Returns what is left of `size` and `fixed`."""
    L, count, still_fixed = np.empty((size, size)), 0, 0
    for i in range(size):
        if cholesky.append(G, support, count, L, support[i]):
            count += 1
            still_fixed += i < fixed
    return count, still_fixed


@kernel
def _least_squares(G: Array, b: Array, support: Array) -> tuple[Array, Array, float]:
    """The coefficients on a support, the inverse of its Gram matrix, and rss: infinite if it is singular."""
    size = len(support)
    L, x, inverse = np.empty((size, size)), np.empty(size), np.empty((size, size))
    if cholesky.factor(G, support, size, L) < size:
        return x, inverse, np.inf
    cholesky.solve(L, size, b, support, x)
    rss, unit, positions = 1.0, np.zeros(size), np.arange(size)
    for i in range(size):
        rss -= x[i] * b[support[i]]
        unit[i] = 1
        cholesky.solve(L, size, unit, positions, inverse[i])
        unit[i] = 0
    return x, inverse, max(rss, 0.0)


@kernel
def _eliminate(G: Array, b: Array, support: Array, size: int, fixed: int) -> Array:
    """Reorder the support so that the atom whose removal costs least is always last. Returns rss by size."""
    x, H, rss = _least_squares(G, b, support[:size])
    path = np.full(size + 1, rss)
    if not np.isfinite(rss):
        return path
    for last in range(size - 1, fixed - 1, -1):
        cheapest = last
        for i in range(fixed, last):
            if x[i] * abs(x[i]) / H[i, i] < x[cheapest] * abs(x[cheapest]) / H[cheapest, cheapest]:
                cheapest = i
        support[cheapest], support[last] = support[last], support[cheapest]
        x[cheapest], x[last] = x[last], x[cheapest]
        for i in range(last + 1):
            H[cheapest, i], H[last, i] = H[last, i], H[cheapest, i]
        for i in range(last + 1):
            H[i, cheapest], H[i, last] = H[i, last], H[i, cheapest]
        path[last] = path[last + 1] + x[last] ** 2 / H[last, last]
        subtract_multiple(x, x[last] / H[last, last], H[last], last)
        for i in range(last):
            subtract_multiple(H[i], H[i, last] / H[last, last], H[last], last)
    return path


@kernel
def criterion(rss: float, m: int, penalty: float, noise: float) -> float:
    """Minus twice the log-likelihood, plus the penalty."""
    return (rss / noise if noise > _EXACT / m else m * np.log(max(rss, _EXACT))) + penalty


@kernel
def _best_size(
    G: Array,
    b: Array,
    support: Array,
    most: int,
    fixed: int,
    path: Array,
    m: int,
    penalty: Array,
    noise: float,
) -> Array:
    """Search at the size that looks best on the pruning path, then at neighbouring sizes while that pays."""
    size = fixed
    for other in range(fixed, most + 1):
        if criterion(path[other], m, penalty[other], noise) < criterion(path[size], m, penalty[size], noise):
            size = other
    best = support[:size].copy()
    least = criterion(_swap(G, b, best, fixed), m, penalty[size], noise)
    for direction in (-1, 1):
        while fixed <= len(best) + direction <= most:
            trial = support[: len(best) + direction].copy()
            if direction < 0:
                trial = best.copy()
                _eliminate(G, b, trial, len(trial), fixed)
                trial = trial[:-1].copy()
            score = criterion(_swap(G, b, trial, fixed), m, penalty[len(trial)], noise)
            if not score < least:
                break
            best, least = trial, score
        if len(best) != size:
            break
    return best


@kernel
def _swap(G: Array, b: Array, best: Array, fixed: int) -> float:
    """Improve a support in place, and return its rss.

    Each step makes the best single swap, even if that is uphill, and bars the atom that left from coming
    back for a while. So the search walks out of the local optimum where plain swapping would stop.
    """
    size, n = len(best), len(G)
    support, barred_until, least = best.copy(), np.zeros(n, np.int64), np.inf
    steps = min(_STEPS_AN_ATOM * (size - fixed), int(_MULTIPLICATIONS_A_SEARCH / (n * size * size + 1)))
    for step in range(steps + 1):
        x, H, rss = _least_squares(G, b, support)
        is_feasible = True
        for i in range(fixed, size):
            is_feasible &= x[i] > 0
        if is_feasible and rss < least - _EXACT / 100:
            least = rss
            for i in range(size):
                best[i] = support[i]
        if step == steps or least <= _EXACT or not np.isfinite(rss):
            break
        position, atom = _best_swap(G, b, support, fixed, x, H, rss, barred_until, step, least)
        if position < 0:
            break
        barred_until[support[position]] = step + _TENURE
        support[position], barred_until[atom] = atom, step + 1 + (size - fixed + 1) // 2
    return least


@kernel
def _best_swap(
    G: Array,
    b: Array,
    support: Array,
    fixed: int,
    x: Array,
    H: Array,
    rss: float,
    barred_until: Array,
    step: int,
    record: float,
) -> tuple[int, int]:
    """The position and the outsider whose swap leaves the least rss with positive coefficients.

    A barred atom may move only to set a record.
    """
    size, n = len(support), len(G)
    correlation, distance, shares = b.copy(), np.empty(n), np.zeros((size, n))
    subtract_combination(correlation, G, support, x, size)
    for j in range(n):
        distance[j] = G[j, j]
    for i in range(size):  # -shares[:, j] are the coefficients of atom j's projection on the support
        subtract_combination(shares[i], G, support, H[i], size)
        share, row = shares[i], G[support[i]]
        for j in range(n):
            distance[j] += share[j] * row[j]
    for atom in support:
        distance[atom] = np.inf

    position, entering, lowest = -1, -1, np.inf
    gains = np.empty(n)
    for i in range(fixed, size):
        share, lost, stiffness = shares[i], x[i] / H[i, i], 1 / H[i, i]
        for j in range(n):
            pull = max(correlation[j] - share[j] * lost, 0.0)
            gains[j] = pull * pull / max(distance[j] + share[j] ** 2 * stiffness, 100 * _EXACT)
        without = rss + x[i] * lost
        for j in range(n):
            if not (gains[j] > 0 and without - gains[j] < lowest):
                continue
            if max(barred_until[j], barred_until[support[i]]) > step and without - gains[j] > record - _EXACT:
                continue
            weight, is_positive = gains[j] / (correlation[j] - share[j] * lost), True
            for t in range(fixed, size):
                value = x[t] - H[t, i] * lost + weight * (shares[t, j] - H[t, i] * stiffness * share[j])
                is_positive &= t == i or value > 0
            if is_positive:
                position, entering, lowest = i, j, without - gains[j]
    return position, entering
