"""Writing labelled results. The extension chooses the format, and a failure leaves an earlier file whole."""

import csv
import math
import os
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.core.atomic import atomic_path
from unrolled.core.errors import InputError, require
from unrolled.io.numerals import any_number
from unrolled.io.result_format import pack_result
from unrolled.io.table import Table, shape_text

SPARSE_FORMATS = (".npz", ".mtx", ".mat")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_MAT_BYTES = 2**31
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def write_table(path: str | os.PathLike[str], table: Table) -> None:
    """Write a table as .csv, .tsv, .xlsx, .npy, .npz, .mat or .mtx.

    The .npy and .mtx formats have no place for labels, and only .npy, .npz and .mat hold cubes. A label
    that a spreadsheet would run as a formula stays text: in .csv and .tsv it gains a leading apostrophe.
    A sparse matrix goes to .mat, .mtx, or SciPy's own .npz, which has no labels either.
    """
    check_output(path)
    values = table.values
    if hasattr(values, "toarray") and _suffix(path) not in SPARSE_FORMATS:
        raise InputError(
            f"A sparse matrix cannot go to {path}. Write .npz, .mtx or .mat, or pass values.toarray()."
        )
    if not hasattr(values, "toarray"):
        values = np.asarray(values)
    if values.ndim == 1 and _suffix(path) != ".npy":
        is_row = table.column_labels is not None and table.row_labels is None
        values = values[None] if is_row else values[:, None]
    if values.ndim != 2 and not holds_cubes(path):
        raise InputError(f"{path} can hold two axes, not shape {values.shape}. Write .npy, .npz or .mat.")
    try:
        with atomic_path(path) as temporary:
            _WRITERS[_suffix(path)](temporary, replace(table, values=values))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `write_table` would refuse, before the work of computing a result."""
    check_place(path, _WRITERS)
    if _suffix(path) == ".xlsx":
        require("openpyxl", "files")


def check_place(path: str | os.PathLike[str], suffixes: Collection[str]) -> None:
    """Refuse a path that has none of these extensions, or where no file can be made."""
    if _suffix(path) not in suffixes:
        raise InputError(
            f"Cannot tell a format from the name {path}. End it in one of {', '.join(suffixes)}."
        )
    target = Path(path).absolute()
    folder = next(parent for parent in target.parents if parent.exists())
    if target.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: it must name a file in a folder that you may write to.")


def holds_cubes(path: str | os.PathLike[str]) -> bool:
    """Whether the format of a path takes any number of axes."""
    return _suffix(path) in (".npy", ".npz", ".mat")


def _suffix(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix.lower()


def _rows(table: Table, as_text: Callable[[str], Any]) -> Iterator[list[Any]]:
    if table.column_labels:
        corner = [table.corner] if table.row_labels else []
        yield [as_text(label) for label in (*corner, *table.column_labels)]
    for position, row in enumerate(table.values):
        yield ([as_text(table.row_labels[position])] if table.row_labels else []) + row.tolist()


def _write_text(path: Path, table: Table) -> None:
    def defuse(label: str) -> str:
        is_formula = label.lstrip().startswith(("=", "+", "-", "@")) and any_number(label) is None
        return f"'{label}" if is_formula else label

    labels = (table.corner, *(table.row_labels or ()), *(table.column_labels or ()))
    # Excel takes a file without a byte-order mark for the local code page.
    encoding = "utf-8" if all(label.isascii() for label in labels) else "utf-8-sig"
    # Quotes keep a label from passing for a comment, or from being split by another delimiter.
    needs_quotes = any(re.search(r"^\s*#|[;\t\r]", label) for label in labels)
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(
            file,
            delimiter="\t" if _suffix(path) == ".tsv" else ",",
            lineterminator="\n",
            quoting=csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL,
        ).writerows(_rows(table, defuse))


def _write_workbook(path: Path, table: Table) -> None:
    rows, columns = table.values.shape
    if rows + bool(table.column_labels) > _SHEET_ROWS or columns + bool(table.row_labels) > _SHEET_COLUMNS:
        raise InputError(
            f"A sheet holds {_SHEET_ROWS} x {_SHEET_COLUMNS} cells, too few for {rows} x {columns} values "
            "and their labels. Write .csv or .npz."
        )
    openpyxl = require("openpyxl", "files")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("x")

    def text_cell(label: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, _CONTROL_CHARACTERS.sub(" ", label))
        cell.data_type = "s"  # openpyxl takes a leading "=" for a formula
        return cell

    for row in _rows(table, text_cell):
        # A sheet has no NaN, and an empty cell would count as zero.
        sheet.append(
            [str(cell) if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in row]
        )
    book.save(path)


def _write_npy(path: Path, table: Table) -> None:
    with path.open("wb") as file:
        np.save(file, table.values, allow_pickle=False)


def _write_npz(path: Path, table: Table) -> None:
    with path.open("wb") as file:
        if hasattr(table.values, "toarray"):
            from scipy import sparse

            sparse.save_npz(file, table.values)
        else:
            np.savez_compressed(file, **pack_result(table, str))


def _write_matlab(path: Path, table: Table) -> None:
    from scipy.io import savemat

    if table.values.size * table.values.dtype.itemsize >= _MAT_BYTES:
        raise InputError(
            f"A .mat file holds 2 GiB, too little for {shape_text(table.values.shape)}. Write .npy."
        )
    with path.open("wb") as file:
        savemat(file, pack_result(table, object), do_compression=True)  # objects become a cell array


def _write_matrix_market(path: Path, table: Table) -> None:
    from scipy import sparse
    from scipy.io import mmwrite

    with path.open("wb") as file:
        mmwrite(file, sparse.coo_array(table.values), symmetry="general")


_WRITERS = {
    ".csv": _write_text,
    ".tsv": _write_text,
    ".xlsx": _write_workbook,
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".mat": _write_matlab,
    ".mtx": _write_matrix_market,
}
