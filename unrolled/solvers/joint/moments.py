"""What many signals have in common: their mean, and the directions in which they vary by more than noise."""

from dataclasses import dataclass

import numpy as np

from unrolled.core.arrays import Array, nonzero

# Noise alone lifts the largest variance above the edge of Marchenko and Pastur by this many of Tracy and
# Widom's units less than once in a thousand times.
_EDGE_MARGIN = 3.0
# Variances below this share of the signals' mean square are rounding.
_ROUNDING = 1e-14
_SETTLING_ROUNDS = 6
# Gaps are filled from at most so many directions, since each signal costs their cube.
_MOST_FILLING = 40


@dataclass(frozen=True)
class Subspace:
    """The mean and the `directions`, as columns, whose `variances` stand above that of the `noise`."""

    count: float
    mean: Array
    directions: Array
    variances: Array
    noise: float
    is_exact: bool  # the noise is only rounding

    @property
    def rank(self) -> int:
        return len(self.variances)

    @property
    def precision(self) -> float:
        """One over the error of each entry of the mean."""
        return float(np.sqrt(self.count / self.noise))

    def targets(self) -> Array:
        """The mean and the directions as columns, each scaled so that its entries have an error of one.

        The error of a direction is that of the spiked covariance model (Paul, 2007).
        """
        m = len(self.mean)
        ratio = m / self.count
        middle = (self.variances / self.noise - 1 - ratio) / 2
        spike = middle + np.sqrt(np.maximum(middle**2 - ratio, 0))
        weights = (m - self.rank) * spike * (spike + ratio) / (ratio * (spike + 1))
        return np.column_stack([self.mean * self.precision, self.directions * np.sqrt(weights)])


class Moments:
    """The sums from which a `Subspace` follows, gathered a block at a time."""

    def __init__(self, origin: Array) -> None:
        # Sums about a point near the mean lose no digits, and in its units they cannot overflow.
        self.origin, self.unit = origin, float(nonzero(np.abs(origin).max()))
        self.total, self.products = np.zeros(len(origin)), np.zeros((0, 0))
        # While the signals are few beside the measurements, they are kept in place of their products.
        self.rows, self.roots = np.zeros((0, len(origin))), np.zeros(0)
        self.powers = np.zeros(3)  # the sums of the weights, their squares and their cubes

    def add(self, Y: Array, weights: Array | None = None) -> "Moments":
        """Count some signals, each with a weight of at most one."""
        weights = np.ones(len(Y)) if weights is None else weights
        roots = np.sqrt(weights)
        Y = (Y - self.origin) * (roots / self.unit)[:, None]
        self.total = self.total + roots @ Y
        if len(self.products):
            self.products += Y.T @ Y
        else:
            self.rows, self.roots = np.vstack([self.rows, Y]), np.append(self.roots, roots)
            if 2 * len(self.rows) > len(self.total):
                self.products, self.rows = self.rows.T @ self.rows, self.rows[:0]
        self.powers += [np.sum(weights**power) for power in (1, 2, 3)]
        return self

    def subspace(self, most: int | None = None) -> Subspace:
        """In units of `unit`. Each direction that is found lowers the noise, which may reveal more."""
        m, (mass, squares, cubes) = len(self.total), self.powers
        # Uneven weights count as fewer signals (Kish), and their skew lifts the edge a little further.
        count, skew, shift = mass**2 / squares, mass * cubes / squares**2, self.total / mass
        (variances, directions), mean = self._principal_axes(shift), self.origin / self.unit + shift
        rank, most = 0, max(min(m - 1, round(count) - 2, m if most is None else most), 0)
        rounding = _ROUNDING * (mean @ mean + variances[0])
        while True:
            noise = variances[rank:].mean() * count / max(count - 1 - rank, 1)
            noise, root = max(noise, rounding), np.sqrt((m - rank) / count)
            margin = _EDGE_MARGIN * root * (1 + root) ** (4 / 3) / (m - rank) ** (2 / 3)
            edge = 1 + 2 * root + skew * root**2 + skew * margin
            if (found := min(int(np.sum(variances > noise * edge)), most)) <= rank:
                return Subspace(
                    count, mean, directions[:, :rank], variances[:rank], float(noise), noise == rounding
                )
            rank = found

    def _principal_axes(self, shift: Array) -> tuple[Array, Array]:
        """The falling variances about the mean, and the directions of those that are not zero."""
        if len(self.products):
            variances, directions = np.linalg.eigh(self.products / self.powers[0] - np.outer(shift, shift))
            return variances[::-1], directions[:, ::-1]
        _, values, Vt = np.linalg.svd(self.rows - np.outer(self.roots, shift), full_matrices=False)
        return np.pad(values**2 / self.powers[0], (0, len(shift) - len(values))), Vt.T


class Leveller:
    """Fills gaps from a sample's subspace, and evens out weights, so that every entry has the same noise.

    Signals come with weights whose mean is one in each measurement, and with 0 in their gaps.
    """

    def __init__(self, Y: Array, W: Array) -> None:
        mean = np.sum(W * Y, axis=0) / nonzero(W.sum(axis=0))
        levelled, rank, settled = mean + np.sqrt(W) * (Y - mean), -1, 0
        while settled < _SETTLING_ROUNDS:  # few directions at a time, or the gaps' pattern would become one
            moments = Moments(mean).add(levelled)
            most = min(rank + 1 + max(rank, 0) // 8, _MOST_FILLING)
            self.space, self.unit = moments.subspace(most), moments.unit
            rank, settled = max(rank, self.space.rank), 0 if self.space.rank > rank else settled + 1
            levelled = self(Y, W)

    def __call__(self, Y: Array, W: Array) -> Array:
        space, U = self.space, self.space.directions
        normal = (W @ (U[:, :, None] * U[:, None]).reshape(len(U), -1)).reshape(
            len(Y), space.rank, space.rank
        )
        pull = (W * (Y / self.unit - space.mean)) @ U
        amounts = np.linalg.solve(normal + np.diag(space.noise / space.variances), pull[:, :, None])[:, :, 0]
        fitted = self.unit * (space.mean + amounts @ U.T)
        return fitted + np.sqrt(W) * (Y - fitted)
