"""``unrolled fit A [Y] -o MODEL [--shape 28,28] [--examples X] [--convolve]``."""

import argparse
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unrolled.cli.examples import as_examples
from unrolled.cli.file_options import add_layout_flags, errors_in_flags, layout_of, parse_flags, print_notes
from unrolled.cli.instrument_flags import add_convolution, add_noise_model, as_path
from unrolled.cli.recording import read_convolution, read_recording
from unrolled.cli.solve.companions import as_weights
from unrolled.core.errors import InputError
from unrolled.io import read_measurements, read_table
from unrolled.io.writer import check_distinct, check_place

_INTERRUPTED = 130
_LINING_UP = ("signals_in", "atoms_in", "by_position", "repeats", "resample")


def main(arguments: Sequence[str]) -> int:
    """Train a network, save the network and say whether it helped. Returns the exit status."""
    options = _parse(arguments)
    with errors_in_flags(options):
        check_place(options.output, (".pt",))
        check_distinct(
            {"A": options.A, "Y": options.Y, "--examples": options.examples}, {"-o": options.output}
        )
        A, y, x, background = (_read_convolution if options.convolve else _read)(options)
        from unrolled import fit, nn  # --help and a misnamed file need not wait for torch

        settings = {name: getattr(options, name) for name in ("shape", "seed", "max_steps", "loss", "snr_db")}
        network = fit(A, y, x=x, background=background, **settings)
    nn.save(network, options.output)
    print(f"Wrote {options.output}.")
    if network.metadata["report"]["helped"] is not False:
        use = ["unrolled", "solve", options.A, options.Y or "Y", "--method", str(options.output)]
        if options.convolve:
            use += [
                "--convolve",
                "--centre",
                ",".join(map(str, A.centre)),
                *["--upsample", str(A.upsample)] * (A.upsample > 1),
            ]
        print(f"To use it: {shlex.join(use)}")
    return _INTERRUPTED if network.metadata["training"]["interrupted"] else 0


def _read_convolution(options: argparse.Namespace) -> tuple[Any, Any, Any, Any]:
    A = read_convolution(options)
    if options.Y is None and options.examples is None:
        return A, None, None, None
    recording = read_recording(options, A.kernel.ndim, options.examples)
    first = recording.turned(recording.table.values)
    y, x = (first, recording.read_alike(options.examples, options, "x")) if options.Y else (None, first)
    return A, y, x, recording.background(options)


def _read(options: argparse.Namespace) -> tuple[Any, Any, Any, Any]:
    """A, the measurements, the examples and the background. All but A may be None."""
    if options.centre is not None or options.upsample is not None:
        raise InputError("--centre and --upsample describe a kernel. Add --convolve, or leave them out.")
    y, signals, signals_in, background = None, None, options.signals_in, options.background
    if options.Y is None and isinstance(background, Path):
        raise InputError("A file for --background is laid out like Y. Give Y too, or give a number.")
    if options.Y is None:
        matrix = read_table(options.A, layout_of(options, "a"))
        A, atoms, notes = matrix.values, matrix.column_labels, matrix.notes
        if options.atoms_in == "rows":
            A, atoms = A.T, matrix.row_labels
    else:
        choices = {name: getattr(options, name) for name in _LINING_UP}
        choices |= {"a_layout": layout_of(options, "a"), "y_layout": layout_of(options, "y")}
        data = read_measurements(options.A, options.Y, **choices)
        A, atoms, notes = data.A, data.column_labels, data.notes
        y, signals, signals_in = data.y, data.signal_labels, data.signals_in
        if isinstance(background, Path):
            background = as_weights(
                read_measurements(options.A, str(background), **choices), str(background), data, "background"
            )
    print_notes(notes, options)
    if options.examples is None:
        return A, y, None, background
    table = read_table(options.examples, layout_of(options, "x"))
    print_notes(table.notes, options)
    labels = (None, None) if options.by_position else (atoms, signals)
    return A, y, as_examples(table, options.examples, A.shape[-1], *labels, signals_in), background


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="unrolled fit",
        usage="%(prog)s A [Y] -o MODEL [--shape 28,28] [--examples X] [options]",
        description="Learn what your signals look like, from measurements Y alone, from examples, or from "
        "both as pairs. Then pass the model to `unrolled solve --method`.",
        epilog="Ctrl-C saves the best network up to the last validation, and exits with status 130.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "A",
        help="the matrix, with one row a measurement and one column an atom: a file, or a part of one such "
        "as 'lib.mat:datalib[:,3:]'; with --convolve, the kernel",
    )
    add("Y", nargs="?", help="the measurements of many signals, at best hundreds, with or without noise")
    add("-o", "--output", type=as_path, required=True, metavar="MODEL", help="the model to write, as .pt")
    add(
        "--shape",
        type=_shape,
        help="lay x out as a line, an image or a volume, such as 500 or 28,28, to learn from each entry's "
        "neighbours (default: learn how often and how strongly each atom occurs)",
    )
    add("--examples", metavar="X", help="a file of examples of x; with Y, the signals that Y measures")
    add_noise_model(add)
    add(
        "--snr-db",
        type=float,
        metavar="DB",
        help="the noise to give examples that come without Y, or inf for none (default: a range)",
    )
    add("--seed", type=int, default=0, help="the same seed repeats the run (default: 0)")
    add(
        "--max-steps",
        type=int,
        metavar="N",
        help="the number of training steps (default: up to about four minutes on one core)",
    )
    add(
        "--signals-in",
        choices=("rows", "columns"),
        help="how Y and X hold their signals, if they fit both ways",
    )
    add("--atoms-in", choices=("rows", "columns"), help="how A holds its atoms (default: columns)")
    add(
        "--repeats",
        choices=("mean", "sum"),
        help="merge the rows that have one label, by their mean or their sum",
    )
    add(
        "--resample",
        action="store_true",
        help="interpolate linearly if A and Y are labelled with different wavelengths",
    )
    add("--by-position", action="store_true", help="line the files up in their order, whatever their labels")
    add_convolution(parser)
    add_layout_flags(parser, "a", "y", "x")
    return parse_flags(parser, arguments)


def _shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[0-9]+([,x][0-9]+)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} must be whole numbers with commas between, as in 28,28")
    return tuple(map(int, re.split("[,x]", text)))
