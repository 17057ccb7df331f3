"""How many iterations Algorithm 1 needs to match a learned NNLAD, on a new matrix and test signals.

python benchmarks/nnlad_iterations.py runs/a/model.pt
"""

import math
import sys

import torch

import unrolled
from unrolled.cli.settings import read_problem
from unrolled.nn import NNLAD
from unrolled.nn.objectives import mean_db

SIGNALS = 32
BALANCES = [10 ** (exponent / 2) for exponent in range(13)]


@torch.no_grad()
def main(path: str) -> None:
    trained = unrolled.load(path)
    problem = read_problem(trained.metadata["config"]).unseen()
    test, learned = problem.draw("test", 0, SIGNALS), trained.bind(problem.A)
    x, depth = torch.tensor(test.x), learned.depth
    target = mean_db(learned(test.y), x).item()

    def iterations(balance: float, most: int) -> float:
        iterates = NNLAD(learned.matrix, balance=balance).iterates(test.y, depth=most)
        return next((t for t, each in enumerate(iterates, 1) if mean_db(each, x) <= target), math.inf)

    # The constant is chosen on the test signals themselves, which favours Algorithm 1.
    fewest, best = min((iterations(balance, 8 * depth), balance) for balance in BALANCES)
    print(f"learned: {target:.1f} dB in {depth} layers")
    for label, count, most in [
        ("published steps", iterations(1.0, 32 * depth), 32 * depth),
        (f"best constant balance ({best:.3g})", fewest, 8 * depth),
    ]:
        bound = "over " if count > most else ""
        count = min(count, most)
        print(f"{label}: {bound}{count} iterations, {bound}{count / depth:.1f} times as many")


if __name__ == "__main__":
    main(sys.argv[1])
