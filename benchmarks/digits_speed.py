"""python -m benchmarks.digits_speed: `solve` with a network from `fit`, against deepinv's unfolded network.

The peer is 12 iterations of Douglas-Rachford around a DnCNN of 5 layers and 16 channels, at its best batch
size. It runs with deepinv's own `CompressedSensing`, and again with a proximal step from A's SVD, which is
not timed. Its time hardly depends on its weights, so it is not trained.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from benchmarks.clock import now
from benchmarks.learning.douglas_rachford import deepinv_network
from benchmarks.learning.matrices import CASES, UNSEEN, draw, trained
from unrolled import solve
from unrolled.core.metrics import error_db

ROUNDS = 5


def deepinv_run(A: np.ndarray, factorised: bool) -> Callable[[np.ndarray, int], object]:
    network, physics = deepinv_network(A, factorised)

    @torch.no_grad()
    def run(Y: np.ndarray, batch: int) -> object:
        return [network(y, physics) for y in torch.tensor(Y).float().split(batch)]

    return run


def milliseconds(work: Callable[[], object]) -> float:
    start = now()
    work()
    return 1e3 * (now() - start) / UNSEEN


def measure(name: str) -> None:
    network, (A, X, Y) = trained(name)[0], draw(CASES[name])
    X, Y, every_layer = X[:UNSEEN], Y[:UNSEEN], network.bind(A)
    every_layer.tol = None
    ours = {"solve": network, "every layer": every_layer}
    works = [partial(solve, A, Y, method=each) for each in ours.values()]
    for factorised in (False, True):
        peer = deepinv_run(A, factorised)
        works.append(min((partial(peer, Y, batch) for batch in (25, 100, UNSEEN)), key=milliseconds))
    *times, plain, direct = np.min([list(map(milliseconds, works)) for _ in range(ROUNDS)], axis=0)
    print(f"{name}: deepinv takes {plain:.1f} ms an image, and {direct:.1f} ms given the SVD")
    for label, work, own in zip(ours, works, times, strict=False):
        errors = error_db(work().x, X)
        print(
            f"{name}: {label:11} {own:4.1f} ms, {own / plain:.2f} and {own / direct:.2f} times those. "
            f"{np.mean(errors <= -80):.1%} exact, and the rest {errors[errors > -80].mean():.2f} dB",
            flush=True,
        )


if __name__ == "__main__":
    for each in ("digits", "digits_noisy"):
        measure(each)
