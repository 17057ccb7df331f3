"""The flags that say how a text file or a sheet is laid out, for every command that reads one."""

import argparse
import sys
from collections.abc import Iterable
from dataclasses import fields

from unrolled.io import Layout


def add_layout_flags(parser: argparse.ArgumentParser, *files: str) -> None:
    """Add --header and the like, and for each of `files` its own: "a" gives --a-header."""
    for prefix in ("", *(f"{file}-" for file in files)):
        group = parser.add_argument_group(f"layout of {prefix[:-1].upper() or 'text files and sheets'}")
        for name, edge in (("header", "row"), ("index", "column")):
            group.add_argument(
                f"--{prefix}{name}",
                action=argparse.BooleanOptionalAction,
                help=f"whether the first {edge} holds labels",
            )
        group.add_argument(f"--{prefix}decimal", metavar="MARK", help="the decimal mark, '.' or ','")
        group.add_argument(f"--{prefix}encoding", metavar="CODEC", help="such as cp1251")


def layout_of(options: argparse.Namespace, file: str) -> Layout:
    """The layout of one file. Its own flags override the common ones."""
    own = {field.name: getattr(options, f"{file}_{field.name}") for field in fields(Layout)}
    return Layout(**{name: getattr(options, name) if value is None else value for name, value in own.items()})


def print_notes(notes: Iterable[str]) -> None:
    """Say what the reader assumed, apart from the command's output."""
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
