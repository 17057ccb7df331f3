"""The syntax ``file:variable[slice]``, and the choice of one array among a file's."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from unrolled.core.errors import InputError
from unrolled.core.limits import check_memory
from unrolled.io.table import Table, preview, shape_text

WHOLE = slice(None)
_BOUND = r"\s*([+-]?[0-9]{1,18})?\s*"
_SLICE = re.compile(f"{_BOUND}(?:(:){_BOUND}(?::{_BOUND})?)?")


@dataclass(frozen=True)
class Source:
    """A file, the array or sheet in it, and one slice an axis."""

    path: Path
    variable: str | None = None
    slices: tuple[slice, ...] = ()

    def __str__(self) -> str:
        return str(self.path) if self.variable is None else f"{self.path}:{self.variable}"

    def along(self, axis: int) -> slice:
        """The slice of one axis."""
        return self.slices[axis] if axis < len(self.slices) else WHOLE

    def spelled(self, axis: int, part: slice) -> str:
        """This source as a user would type it, with another slice on one of its two axes."""
        parts = [part if other == axis else self.along(other) for other in (0, 1)]
        return f"{self}[{','.join(map(_slice_text, parts))}]"

    def choose(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """The name of the array to read: the one asked for, or the only one."""
        if self.variable is None and len(shapes) == 1:
            return next(iter(shapes))
        if self.variable is not None and self.variable in shapes:
            return self.variable
        if not shapes:
            raise InputError(f"{self.path} holds no array of numbers.")
        listing = preview([f"{name[:24]} ({shape_text(shape)})" for name, shape in shapes.items()], 30)
        fault = "several arrays" if self.variable is None else f"no array of numbers named {self.variable!r}"
        raise InputError(
            f"{self.path} holds {fault}. It has: {listing}. Name one, as in {self.path}:{next(iter(shapes))}"
        )

    def reserve(self, shape: Sequence[int], itemsize: int = 8) -> None:
        """Refuse a declared size past the memory limit."""
        check_memory(
            math.prod(map(int, shape)) * itemsize,
            f"Reading {self} ({shape_text(shape)})",
            "Save the part you need, or save it as .npy, which is read piece by piece.",
        )

    def cut(self, table: Table) -> Table:
        """The part of a table that the slices select."""
        if not self.slices:
            return table
        shape = table.values.shape
        if len(self.slices) > len(shape):
            raise InputError(f"{self} has shape {shape}: give at most {len(shape)} slices.")
        values = table.values[self.slices]
        if 0 in values.shape:
            raise InputError(
                f"The slice selects nothing of {self} ({shape_text(shape)}). Slices count from 0."
            )
        return replace(
            table,
            values=values,
            row_labels=table.row_labels and table.row_labels[self.along(0)],
            column_labels=table.column_labels and table.column_labels[self.along(len(shape) - 1)],
        )


def parse_source(source: str | os.PathLike[str]) -> Source:
    """Split ``file:variable[slice]``. A file that exists under the whole name is taken as it is."""
    text = os.fspath(source)
    slices: tuple[slice, ...] = ()
    if text.endswith("]") and "[" in text and not _exists(text):
        text, _, inside = text[:-1].rpartition("[")
        slices = tuple(map(parse_slice, inside.split(",")))
    head, _, variable = text.rpartition(":")
    is_drive = re.fullmatch("[A-Za-z]", head) and not _exists(head)
    if not head or is_drive or _exists(text):
        head, variable = text, ""
    return Source(Path(os.path.expanduser(head)), variable or None, slices)  # noqa: PTH111 (Path's can raise)


def parse_slice(text: str) -> slice:
    """Read "3:", "::2" or "5" as Python would, except that a single position keeps its axis."""
    match = _SLICE.fullmatch(text)
    if match and text.strip():
        start, stop, step = (None if bound is None else int(bound) for bound in match.group(1, 3, 4))
        if start is not None and not match[2]:
            return slice(start, start + 1 or None)
        if step != 0:
            return slice(start, stop, step)
    raise InputError(f"{text!r} is not a slice. Write start:stop or start:stop:step, as in data.csv[:,1:].")


def _slice_text(part: slice) -> str:
    bounds = (part.start, part.stop) if part.step is None else (part.start, part.stop, part.step)
    return ":".join("" if bound is None else str(bound) for bound in bounds)


def _exists(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111 (Path's raise on odd names)
