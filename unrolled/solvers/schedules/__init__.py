"""Trained schedules that ship with the package, so that `solve` gains from learning without torch."""

import json
import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unrolled.core.spectrum import Spectrum

FOLDER = Path(__file__).parent
FORMAT_VERSION = 1

# A schedule serves matrices whose m / n is within this factor of the one it was trained on.
_REACH = 1.45


class Step(NamedTuple):
    """The constants of one iteration."""

    stepsize: float
    eps: float
    momentum: float = 0.0
    width: float = 1.0


@cache
def _records() -> list[dict[str, Any]]:
    return [json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))]


def shipped_schedule(method: str, spectrum: Spectrum) -> list[Step]:
    """The steps trained for the nearest shape, scaled to this spectrum. Empty if no shape is near."""
    m, n = spectrum.shape

    def distance(record: dict[str, Any]) -> float:
        return abs(math.log(record["ratio"] * n / m))

    near = [each for each in _records() if each["method"] == method and distance(each) <= math.log(_REACH)]
    median = float(np.median(spectrum.squares))
    if not near or median == 0:
        return []
    record = min(near, key=distance)
    columns = (record[key] for key in ("trace_multiple", "relative_eps", "momentum", "width"))
    return [
        Step(multiple * n / spectrum.newton_trace(eps * median), eps * median, momentum, width)
        for multiple, eps, momentum, width in zip(*columns, strict=True)
    ]
