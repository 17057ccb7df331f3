"""Pooled testing: find the carriers among 961 people with 248 tests, one of which is contaminated.

Decoding viral loads in the 1-norm is the proposal of Petersen, Bah and Jung.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import unrolled

PRIME, POOLS_EACH = 31, 8
PEOPLE, CARRIERS = PRIME**2, 12
POSITIVE = 0.1  # the load above which a person is called a carrier
ASSAY_ERROR, CONTAMINATION = 0.02, 3.0


def design_pools() -> np.ndarray:
    """One pool a row, one person a column.

    People stand on a grid, and pools are its lines modulo a prime. Two people then share one pool at most.
    """
    row, column = np.divmod(np.arange(PEOPLE), PRIME)
    lines = [
        (row + slope * column) % PRIME == offset for slope in range(POOLS_EACH) for offset in range(PRIME)
    ]
    return np.array(lines) / POOLS_EACH  # each sample is split evenly among its pools


def draw(loads: np.ndarray, estimates: dict[str, np.ndarray], residual: np.ndarray) -> Figure:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    *panels, last = figure.subplots(3)
    for axes, (name, found) in zip(panels, estimates.items(), strict=True):
        axes.plot(np.flatnonzero(loads), loads[loads > 0], "o", mfc="none", ms=9, color="black", label="true")
        axes.plot(np.flatnonzero(found), found[found > 0], ".", label="decoded")
        axes.axhline(POSITIVE, color="grey", linestyle=":", label="threshold")
        axes.set(title=name, xlabel="person", ylabel="load", yscale="log", xlim=(0, PEOPLE), ylim=(0.01, 20))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    last.plot(residual)
    last.set(title="The 1-norm residual points to the contaminated pool", xlabel="pool", ylabel="residual")
    return figure


def main(picture: str | Path = "example_pooled_testing.png") -> tuple:
    rng = np.random.default_rng(0)
    pools, loads = design_pools(), np.zeros(PEOPLE)
    loads[rng.choice(PEOPLE, CARRIERS, replace=False)] = 10 ** rng.uniform(-0.5, 1, CARRIERS)
    readings = pools @ loads * rng.normal(1, ASSAY_ERROR, len(pools))
    contaminated = rng.integers(len(pools))
    readings[contaminated] += CONTAMINATION

    estimates = {
        "least squares": unrolled.solve(pools, readings, method="nnls").x,
        "1-norm": unrolled.solve(pools, readings, loss="l1").x,
    }
    residual = readings - pools @ estimates["1-norm"]

    for name, found in estimates.items():
        called, carries = found > POSITIVE, loads > 0
        print(
            f"{name}: {sum(called & carries)} of {CARRIERS} carriers, {sum(called & ~carries)} false alarms"
        )
    print(f"Pool {contaminated} was contaminated. The largest residual is in pool {residual.argmax()}.")
    draw(loads, estimates, residual).savefig(picture, dpi=80)
    return loads, estimates, contaminated, residual


if __name__ == "__main__":
    main()
