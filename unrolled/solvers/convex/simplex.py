"""Least absolute deviation within bounds, by the simplex method of Barrodale and Roberts (1973).

One step may carry any number of residuals through zero, so the steps are about as many as the atoms, however
many rows there are. The variables are x and then the residuals. A fixed sum is one more row, whose residual
must stay at zero. B has columns of norm one or zero, and y's usual entry is about one.
"""

import numpy as np
from scipy.linalg.blas import dger

from unrolled.core.arrays import Array

# Residuals that are zero together would stall the steps, so the search sees y with this much noise.
_JITTER = 1e-11
_SMALLEST_RATE, _SMALLEST_PIVOT, _TOLERANCE = 1e-10, 1e-11, 1e-9


def by_simplex(
    B: Array, y: Array, lower: Array, upper: Array, shares: Array | None, x: Array, budget: int
) -> tuple[Array, int, bool]:
    """argmin |y - B x|_1 from a feasible x, keeping shares @ x. Returns it, the steps and if it is proven."""
    m, n = B.shape
    residuals = y - B @ x + _JITTER * np.cos(np.arange(m) ** 2.0)
    if shares is not None:
        B, y, residuals = np.vstack([B, shares]), np.append(y, shares @ x), np.append(residuals, 0)
    is_measured = np.arange(len(y)) < m
    room = np.where(is_measured, np.inf, 0)
    tableau = _Tableau(
        B, np.append(x, residuals), np.append(lower, -room), np.append(upper, room), is_measured
    )
    steps, most = 0, min(budget, 50 * (min(m, n) + 10) + 2 * n)
    while steps < most and tableau.step():
        steps += 1

    # The vertex and its multipliers, afresh and without the jitter.
    values, signs = np.empty(n + len(y)), np.zeros(n + len(y))
    values[tableau.basic], values[tableau.fixed] = tableau.basic_values, tableau.fixed_values
    signs[tableau.basic] = tableau.slopes()
    x, signs = values[:n], signs[n:]
    atoms, met = tableau.basic[tableau.basic < n], tableau.fixed[tableau.fixed >= n] - n
    square = B[np.ix_(met, atoms)]
    try:
        x[atoms] += np.linalg.solve(square, y[met] - B[met] @ x)
        signs[met] = -np.linalg.solve(square.T, (signs @ B)[atoms])
    except np.linalg.LinAlgError:
        return x, steps, False
    x = np.clip(x, lower, upper)
    residuals, gains = y - B @ x, signs @ B
    is_proven = (
        np.abs(signs[:m]).max() <= 1 + _TOLERANCE
        and not np.any(np.where(gains > 0, x < upper, x > lower) & (np.abs(gains) > _TOLERANCE))
        and np.sum(np.abs(residuals) - signs * residuals) <= 10 * _JITTER * m
    )
    return x, steps, bool(is_proven)


class _Tableau:
    """`rates[i, j]` is how the i-th basic variable follows the j-th fixed one, which may lie anywhere."""

    def __init__(self, B: Array, values: Array, lower: Array, upper: Array, is_measured: Array) -> None:
        n = B.shape[1]
        self.rates, self.fixed, self.basic = (
            np.negative(B, order="F"),
            np.arange(n),
            np.arange(n, len(values)),
        )
        # The rows are each variable's value, its bounds, and the cost of its size.
        table = np.array([values, lower, upper, np.append(np.zeros(n), is_measured)])
        self._of_fixed, self._of_basic = table[:, :n].copy(), table[:, n:].copy()
        self.fixed_values, self.basic_values = self._of_fixed[0], self._of_basic[0]

    def slopes(self) -> Array:
        return np.copysign(self._of_basic[3], self.basic_values)

    def step(self) -> bool:
        """Follow the steepest edge for as long as the loss falls. False if there is none."""
        values, lower, upper, costs = self._of_fixed
        slopes = self.slopes()
        pulls = slopes @ self.rates
        gains = (np.abs(pulls) - costs) * np.where(pulls < 0, values < upper, values > lower)
        gains[gains <= _SMALLEST_RATE] = 0
        j = (gains**2 / (1e-6 + np.einsum("ij,ij->j", self.rates, self.rates))).argmax()
        if not gains[j] > 0:
            return False
        sign, end = (1.0, upper[j]) if pulls[j] < 0 else (-1.0, lower[j])
        change = sign * self.rates[:, j]
        length, i, stop = self._first_stop(change, slopes, gains[j])
        if not length < abs(end - values[j]):
            if abs(end) == np.inf:
                return False
            self.basic_values += abs(end - values[j]) * change
            values[j] = end
            return True
        self.basic_values += length * change
        self.basic_values[i], values[j] = stop, values[j] + sign * length
        self._exchange(i, j)
        return True

    def _first_stop(self, change: Array, slopes: Array, gain: float) -> tuple[float, int, float]:
        """How far the step goes, which basic variable ends it, and at what value."""
        values, lower, upper, costs = self._of_basic
        # A residual that passes zero makes the loss fall more slowly, and a bound ends the step.
        stops = np.where(costs, 0, np.where(change > 0, upper, lower))
        rows = ((slopes * change <= 0) & (np.abs(change) > _SMALLEST_PIVOT)).nonzero()[0]
        if not len(rows):
            return np.inf, 0, 0.0
        lengths = (stops[rows] - values[rows]) / change[rows]
        order = lengths.argsort()
        losses = np.where(costs[rows], 2 * np.abs(change[rows]), np.inf)[order].cumsum()
        last = order[min(losses.searchsorted(gain), len(rows) - 1)]
        return max(lengths[last], 0.0), rows[last], stops[rows[last]]

    def _exchange(self, i: int, j: int) -> None:
        pivot = self.rates[i, j]
        row, column = self.rates[i] / pivot, self.rates[:, j].copy()
        dger(-1.0, column, row, a=self.rates, overwrite_a=True)
        self.rates[i], self.rates[:, j] = -row, column / pivot
        self.rates[i, j] = 1 / pivot
        self.basic[i], self.fixed[j] = self.fixed[j], self.basic[i]
        self._of_basic[:, i], self._of_fixed[:, j] = self._of_fixed[:, j].copy(), self._of_basic[:, i].copy()
