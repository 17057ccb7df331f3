"""What the cases share: a timed `fit`, and a peer that trains for as long."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch

import unrolled


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def timed_fit(name: str, A: Any, *signals: Any, **options: Any) -> tuple[Any, float]:
    network, seconds = timed(lambda: unrolled.fit(A, *signals, **options))
    print(f"{name}: fit took {seconds:.0f} s, helped: {network.metadata['report']['helped']}", flush=True)
    return network, seconds


def train_for(seconds: float, model: torch.nn.Module, loss: Callable[[], torch.Tensor], rate: float) -> None:
    """Adam with clipping, at a rate that rises quickly and then falls along a cosine."""
    optimiser, start = torch.optim.Adam(model.parameters(), rate), time.process_time()
    while (done := (time.process_time() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = rate * min(25 * done + 0.02, 1) * (1 + math.cos(math.pi * done)) / 2
        optimiser.zero_grad()
        loss().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimiser.step()
