"""The files of a command with --convolve: a kernel, and traces or images without labels."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.cli.file_options import layout_of, print_notes
from unrolled.core.arrays import Array
from unrolled.core.errors import InputError, option
from unrolled.io import Table, read_table


@dataclass(frozen=True)
class Recording:
    """Y as it was read. If `is_turned`, its traces run along the first axis and not the last."""

    table: Table
    is_turned: bool

    def turned(self, values: Array) -> Array:
        return np.moveaxis(values, 0, -1) if self.is_turned and values.ndim > 1 else values

    def back(self, values: Array) -> Array:
        return np.moveaxis(values, -1, 0) if self.is_turned else values

    @property
    def signal_labels(self) -> tuple[str, ...] | None:
        if self.table.values.ndim != 2:
            return None
        return self.table.column_labels if self.is_turned else self.table.row_labels

    def read_alike(self, source: str | None, options: argparse.Namespace, role: str = "y") -> Array | None:
        """Another file that is laid out like Y."""
        if source is None:
            return None
        values = self.turned(_read(source, options, role).values)
        return values[0] if len(values) == 1 else values  # one signal serves all

    def background(self, options: argparse.Namespace) -> Any:
        given = options.background
        return self.read_alike(str(given), options) if isinstance(given, Path) else given


def read_convolution(options: argparse.Namespace) -> Any:
    from unrolled.operators import Convolution

    kernel = np.asarray(_read(options.A, options, "a").values)
    upsample = 1 if options.upsample is None else options.upsample
    return Convolution(np.atleast_1d(kernel.squeeze()), options.centre, upsample)


def _read(source: str, options: argparse.Namespace, role: str) -> Table:
    table = read_table(source, layout_of(options, role))
    print_notes(table.notes, options)
    if not isinstance(table.values, np.ndarray):
        return Table(table.values.toarray(), table.row_labels, table.column_labels)
    return table


def read_recording(options: argparse.Namespace, axes: int, examples: str | None = None) -> Recording:
    """Y, or else the examples."""
    source = str(options.Y or examples)
    table = _read(source, options, "y" if options.Y else "x")
    shape = table.values.shape
    if axes > 1 or len(shape) == 1:
        if options.signals_in == "columns" and len(shape) > axes:
            raise InputError(
                f"A stack has its frames along the first axis. Leave out {option('signals_in', 'columns')}."
            )
        return Recording(table, False)
    is_turned = options.signals_in == "columns" if options.signals_in else shape[0] >= shape[-1]
    if options.signals_in is None and min(shape[0], shape[-1]) > 1:
        used, other = ("first", "rows") if is_turned else ("last", "columns")
        note = f"{source}: took its {used} axis for the kernel's. If not, pass {option('signals_in', other)}."
        print_notes([note], options)
    return Recording(table, is_turned)
