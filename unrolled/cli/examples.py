"""Examples of x in a file, lined up with the atoms of A and with the signals of Y."""

import numpy as np

from unrolled.core.errors import InputError, option
from unrolled.io.table import Labels, Table, preview, shape_text


def as_examples(
    table: Table, source: str, n: int, atoms: Labels | None, signals: Labels | None, signals_in: str | None
) -> np.ndarray:
    """The examples one a row, or a stack of images as it is.

    The table's shape says which way round it is, or else its labels, or else `signals_in`. Where both sides
    have labels, they are put in the order of `atoms` and `signals`.
    """
    values, given = (
        table.values.toarray() if hasattr(table.values, "toarray") else table.values,
        option("examples", source),
    )
    if values.ndim != 2:
        return values
    if n not in values.shape:
        raise InputError(f"{given} is {shape_text(values.shape)}, but needs {n} numbers for each example.")
    atoms_first = len(values) == n
    if values.shape == (n, n):
        named = [
            bool(atoms) and set(each or ()) == set(atoms or ())
            for each in (table.row_labels, table.column_labels)
        ]
        if named[0] == named[1] and signals_in is None:
            raise InputError(f"{given} is square. Say how it holds the examples with {option('signals_in')}.")
        atoms_first = named[0] if named[0] != named[1] else signals_in == "columns"
    own_signals, own_atoms = (table.row_labels, table.column_labels)[:: -1 if atoms_first else 1]
    values = values.T if atoms_first else values
    return values[_order(own_signals, signals, given, "signals")][:, _order(own_atoms, atoms, given, "atoms")]


def _order(own: Labels | None, wanted: Labels | None, given: str, kind: str) -> list[int] | slice:
    if not own or not wanted or own == wanted:
        return slice(None)
    place = {label: index for index, label in enumerate(own)}
    if len(place) < len(own) or sorted(own) != sorted(wanted):
        raise InputError(
            f"{given} has the {kind} {preview(own)}, but needs {preview(wanted)}, each once. Give the same "
            f"{kind}, or pair them in the files' order with {option('by_position', True)}."
        )
    return [place[label] for label in wanted]
