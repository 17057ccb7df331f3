"""python -m benchmarks.learning [CASE ...]: `fit` with default settings, tested on unseen signals.

Times are those of the processor, on one thread. Each network trains for up to four minutes.
"""

import sys
from functools import partial

import torch
from threadpoolctl import threadpool_limits

from benchmarks.learning import counts, images, matrices, traces

CASES = {
    **{
        f"{name}_{way}": partial(measure, name)
        for name in traces.DECAYS
        for way, measure in traces.WAYS.items()
    },
    **{f"counts_{density}": partial(counts.measure, density) for density in counts.DENSITIES},
    **{name: partial(images.measure, name) for name in images.CASES},
    **{name: partial(matrices.measure, name) for name in matrices.CASES},
    "usgs_groups": matrices.usgs_groups,
    **{name: partial(matrices.beside_deepinv, name) for name in ("digits_pairs", "digits_noisy_pairs")},
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {', '.join(unknown)}. The cases are: {', '.join(CASES)}.")
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for each in sys.argv[1:] or CASES:
            CASES[each]()
