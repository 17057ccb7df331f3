"""The flags that describe an instrument, which `solve` and `fit` share."""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from unrolled.losses import LOSSES


def add_noise_model(add: Callable[..., Any]) -> None:
    add(
        "--loss",
        choices=sorted(LOSSES),
        help="l2 is least squares (the default), l1 ignores a few wild values, huber suits an A that is not "
        "exact, and poisson fits counts",
    )
    add(
        "--background",
        type=_background,
        metavar="B",
        help="what y holds beside A x: a number, a file laid out like one signal of Y or like all of Y, or "
        "constant or smooth to fit it for each signal",
    )


def add_convolution(parser: argparse.ArgumentParser) -> None:
    stacks = "Y is then a trace, a table of traces, an image, a stack of frames or a volume."
    add = parser.add_argument_group("a convolution", stacks).add_argument
    add("--convolve", action="store_true", help="A is a kernel of 1 to 3 axes, which blurs x")
    add(
        "--centre",
        type=_index,
        metavar="C",
        help="the index of the kernel's entry that lies on the source, such as 0 for a causal kernel or 6,6 "
        "(default: the middle one)",
    )
    add(
        "--upsample",
        type=int,
        metavar="S",
        help="x and the kernel are on a grid S times finer than Y along each axis (default: 1)",
    )


def _background(text: str) -> float | str | Path:
    try:
        return text if text in ("constant", "smooth") else float(text)
    except ValueError:
        return Path(text)


def _index(text: str) -> int | tuple[int, ...]:
    if not re.fullmatch("[0-9]{1,9}(,[0-9]{1,9})*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not an index, such as 0 or 6,6")
    return tuple(map(int, text.split(","))) if "," in text else int(text)


def as_path(text: str) -> Path:
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path's raises if there is no such user)
