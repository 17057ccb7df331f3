"""`eliminate` and `walk` of `classic/subsets.py`, compiled. Atoms are rows, and they and y have norm one.

Fits come from orthogonalising the atoms themselves, since their Gram matrix is singular to rounding long
before they are. It only proposes the swaps, and judges those that clearly set no record. `rss` is the squared
residual.
"""

from typing import Any

import numpy as np

from unrolled.core.arrays import Array
from unrolled.kernels.compiler import kernel
from unrolled.kernels.simd import every, project, summed, where
from unrolled.kernels.vectors import aligned, dot, largest, position_of, subtract_multiple
from unrolled.kernels.widths import WORDS

# The Gram matrix cannot tell a smaller squared distance from zero.
_NEAREST = 1e-13
# It gives several digits of a squared distance above this.
_CLEAR = 1e-8
# The rows of a walk's work space, as `project` fills it. The coefficients take one for each member.
_CORRELATION, _SPANNED, _COEFFICIENTS = range(3)


@kernel
def eliminate(atoms: Array, y: Array, given: Array, kept: Array, dependent: float) -> tuple[Array, Array]:
    """The independent atoms beside the kept ones, those that go first last, and the rss for each length."""
    support, held = given.copy(), 0
    for i, atom in enumerate(given):
        if _holds(kept, len(kept), atom):
            support[i], support[held] = support[held], atom
            held += 1
    V, z = np.zeros((len(support), len(support))), np.empty(len(support))
    held = _factor(atoms, y, support[:held].copy(), dependent, V, z)[0]
    size, rss = _factor(atoms, y, support, dependent, V, z)
    path, mirror = np.full(size + 1, rss), np.empty(size)
    for last in range(size - 1, held - 1, -1):
        cheapest, least = last, np.inf
        for i in range(held, last + 1):
            x = dot(V[i], z, last + 1)
            cost = x * abs(x) / dot(V[i], V[i], last + 1)
            if cost <= least:
                cheapest, least = i, cost
        support[cheapest], support[last] = support[last], support[cheapest]
        for j in range(last + 1):
            mirror[j], V[cheapest, j] = V[cheapest, j], V[last, j]
        # Reflect the basis so that its last vector is the one which only the leaving atom needs.
        mirror[last] += np.copysign(np.sqrt(dot(mirror, mirror, last + 1)), mirror[last])
        scale = 2 / dot(mirror, mirror, last + 1)
        for i in range(last):
            subtract_multiple(V[i], scale * dot(V[i], mirror, last + 1), mirror, last + 1)
        subtract_multiple(z, scale * dot(z, mirror, last + 1), mirror, last + 1)
        path[last] = path[last + 1] + z[last] ** 2
    return support[held:size], path[held:]


@kernel
def walk(
    atoms: Array,
    G: Array,
    y: Array,
    b: Array,
    always: Array,
    goal: float,
    dependent: float,
    tenure: int,
    start: Array,
    room: int,
    steps: int,
) -> tuple[Array, float]:
    """The best subset of up to `room` atoms on a tabu walk, beside those `always` in it, and its rss.

    G is the Gram matrix and b is atoms @ y. An rss of `goal` ends the walk.
    """
    kept, width = len(always), -(-len(G) // WORDS) * WORDS
    count, most = kept + len(start), kept + room
    members = np.empty(most, np.int64)
    for i in range(count):
        members[i] = always[i] if i < kept else start[i - kept]
    current, support, barred_until = members.copy(), members.copy(), np.zeros(width, np.int32)
    x, V, z = np.empty(most), np.zeros((most, most)), np.empty(most)
    best_count, least = count, np.inf
    space, gains = aligned(_COEFFICIENTS + most + 1, width, b), aligned(1, width, b)[0]
    for i in range(len(space)):
        for j in every(width):
            space[i, j] = 0
    for step in range(steps + 1):
        for i in range(count):
            support[i] = current[i]
        size = count
        rss = _factor_gram(G, b, support[:size], V, z)
        if not (rss > least + _CLEAR and _lowest(V, z, size, x) < 0):
            size, rss = _positive_fit(atoms, y, current[:count].copy(), support, dependent, V, z, x)
        held, count = 0, kept
        for i in range(size):
            if _holds(current, kept, support[i]):
                held += 1
            else:
                current[count] = support[i]
                count += 1
        if rss < least * (1 - 1e-9):
            best_count, least = count, rss
            for i in range(count):
                members[i] = current[i]
        if step == steps or least <= goal:
            break
        moves = (held, size + (count < most), step, least)
        project(space, G, b, support[:size], V, z)
        for atom in current[:count]:
            space[_SPANNED, atom] = -np.inf
        leaver, joiner = _best_move(space, gains, support[:size], x, V, rss, barred_until, moves)
        if joiner < 0:
            break
        if leaver < size:
            barred_until[support[leaver]] = step + tenure
        else:
            count += 1
        current[kept + leaver - held], barred_until[joiner] = joiner, step + 1 + (room + 1) // 2
    return members[kept:best_count], least


@kernel
def _holds(members: Array, count: int, atom: int) -> bool:
    found = False
    for i in range(count):
        found |= members[i] == atom
    return found


@kernel
def _factor(
    atoms: Array, y: Array, support: Array, dependent: float, V: Array, z: Array
) -> tuple[int, float]:
    """Modified Gram-Schmidt, which moves the independent atoms to the front of `support`.

    Returns their number and the rss of their least-squares fit of y, which is V @ z. It fills the upper
    triangle of V, so that V' @ atoms[support] is orthonormal.
    """
    m, size = len(y), 0
    Q, shares = aligned(len(support) + 1, m, y), np.empty(len(support))
    residual = Q[-1]
    for j in every(m):
        residual[j] = y[j]
    for atom in support:
        q, source = Q[size], atoms[atom]
        for j in every(m):
            q[j] = source[j]
        for i in range(size):
            shares[i] = dot(Q[i], q, m)
            subtract_multiple(q, shares[i], Q[i], m)
        length = np.sqrt(dot(q, q, m))
        if length > dependent:
            for j in every(m):
                q[j] *= 1 / length
            for i in range(size):
                V[i, size] = -dot(V[i], shares, size) / length
            support[size], V[size, size], z[size] = atom, 1 / length, dot(q, residual, m)
            subtract_multiple(residual, z[size], q, m)
            size += 1
    return size, dot(residual, residual, m)


@kernel
def _factor_gram(G: Array, b: Array, support: Array, V: Array, z: Array) -> float:
    """The same from the Gram matrix, at a fraction of the cost. The rss is NaN if it has too few digits."""
    rss = 1.0
    for size, atom in enumerate(support):
        squared, along = G[atom, atom], b[atom]
        for i in range(size):
            V[i, size] = 0
        for i in range(size):
            share = 0.0
            for t in range(i + 1):
                share += V[t, i] * G[atom, support[t]]
            for t in range(i + 1):
                V[t, size] -= share * V[t, i]
            squared, along = squared - share**2, along - share * z[i]
        if not squared > _CLEAR:
            return np.nan
        V[size, size] = scale = 1 / np.sqrt(squared)
        for i in range(size):
            V[i, size] *= scale
        z[size] = along * scale
        rss -= z[size] ** 2
    return rss


@kernel
def _lowest(V: Array, z: Array, size: int, x: Array) -> int:
    """Fill x = V @ z. Returns the position of its lowest entry, or -1 if all are positive."""
    position, lowest = -1, 0.0
    for i in range(size):
        x[i] = dot(V[i], z, size)
        if x[i] <= lowest:
            position, lowest = i, x[i]
    return position


@kernel
def _positive_fit(
    atoms: Array, y: Array, candidates: Array, support: Array, dependent: float, V: Array, z: Array, x: Array
) -> tuple[int, float]:
    """Drop the most negative atom until none is. Fills `support`, V, z and x; returns size and rss."""
    count = len(candidates)
    while True:
        for i in range(count):
            support[i] = candidates[i]
        size, rss = _factor(atoms, y, support[:count], dependent, V, z)
        position = _lowest(V, z, size, x)
        if position < 0:
            return size, rss
        left = 0
        for i in range(count):
            candidates[left] = candidates[i]
            left += candidates[left] != support[position]
        count = left


@kernel
def _best_move(
    space: Array,
    gains: Array,
    support: Array,
    x: Array,
    V: Array,
    rss: float,
    barred_until: Array,
    moves: tuple[int, int, int, float],
) -> tuple[int, int]:
    """The position and the outsider whose swap leaves the least rss with positive coefficients.

    `moves` holds the first position that may change and the end of them, the step, and the least rss so far,
    which a barred atom must beat. The position after the support's last stands for an empty place.
    """
    first, end, step, record = moves
    size, n = len(support), len(barred_until)
    position, joiner, lowest = -1, -1, np.inf
    correlation, spanned = space[_CORRELATION], space[_SPANNED]
    for i in range(first, end):
        stiffness, value, leaves_at = (
            (1 / dot(V[i], V[i], size), x[i], barred_until[support[i]]) if i < size else (0.0, 0.0, 0)
        )
        share, lost = space[_COEFFICIENTS + i], value * stiffness
        without, free_by = rss + value * lost, step if leaves_at <= step else -1
        for_a_record = without - record + 1e-6 * without
        # Most leavers cannot beat the best swap so far, and that shows without a division.
        needed, can_win = max(without - lowest, for_a_record if free_by < 0 else 0.0), False
        for j in every(n if needed > 0 else 0):
            pull, distance = _joining(correlation[j], spanned[j], share[j], lost, stiffness)
            can_win |= summed(pull * np.abs(pull) > needed * distance) > 0
        if needed > 0 and not can_win:
            continue
        for j in every(n):
            pull, distance = _joining(correlation[j], spanned[j], share[j], lost, stiffness)
            gain = pull * np.abs(pull) / distance
            gains[j] = where((gain > for_a_record) | (barred_until[j] <= np.int32(free_by)), gain, 0.0)
        while True:
            top = largest(gains, n)
            if top == 0 or not without - top < lowest:
                break
            best = position_of(gains, top, n)
            pull, distance = _joining(correlation[best], spanned[best], share[best], lost, stiffness)
            for t in range(first, size):
                overlap = dot(V[i], V[t], size) if i < size else 0.0
                other, room, tilt = space[_COEFFICIENTS + t], x[t] - overlap * lost, overlap * stiffness
                if t != i and not pull * (other[best] - tilt * share[best]) < room * distance:
                    # It would make coefficient t negative. All that would are struck out.
                    for j in every(n):
                        pulls, distances = _joining(correlation[j], spanned[j], share[j], lost, stiffness)
                        gains[j] *= where(pulls * (other[j] - tilt * share[j]) < room * distances, 1.0, 0.0)
                    gains[best] = 0
                    break
            else:
                position, joiner, lowest = i, best, without - top
                break
    return position, joiner


@kernel
def _joining(correlation: Any, spanned: Any, share: Any, lost: float, stiffness: float) -> tuple[Any, Any]:
    """Once a member has left, an atom's correlation with the residual and squared distance from the rest."""
    distance = where(1 - spanned > _NEAREST, 1 - spanned, _NEAREST)
    return correlation + share * lost, distance + share**2 * stiffness
