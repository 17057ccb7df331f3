"""The flags of ``unrolled solve``."""

import argparse
import re
from collections.abc import Sequence

from unrolled.cli.file_options import add_layout_flags, parse_flags
from unrolled.cli.instrument_flags import add_convolution, add_noise_model, as_path


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The options. Those that were not given are None, which leaves their defaults to the solver."""
    parser = argparse.ArgumentParser(
        prog="unrolled solve",
        usage="%(prog)s A Y [-k K] [-o OUT] [options]",
        description="Find a nonnegative sparse x with y = A x + e for each signal y in Y. An ATOM is a "
        "column of A, named by its label or else by its number from 0. A file may be delimited text, a "
        "workbook, .npy, .npz, .mat, Matrix Market, ENVI, TIFF, HDF5, netCDF-4, AnnData or Parquet.",
        epilog="Exit status: 0 if every signal converged, 3 if some did not (all files are still written), "
        "2 for bad input, 1 for a missing package or a failure of the system, 130 for Ctrl-C and 141 for a "
        "closed pipe.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "A",
        help="the matrix, with one row a measurement and one column an atom: a file, or a part of one such "
        "as 'lib.mat:datalib[:,3:]' or book.xlsx:Sheet2; with --convolve, the kernel",
    )
    parser.add_argument(
        "Y", help="the measurements, named likewise: a vector, a table of signals or an image cube"
    )
    parser.add_argument(
        "-k",
        type=int,
        help="the most nonzeros x may have (default: chosen for each signal if A has more columns than rows "
        "or --noise is given, and otherwise no limit)",
    )
    _add_results(parser)
    _add_problem(parser)
    add_convolution(parser)
    _add_solver(parser)
    _add_lining_up(parser)
    add_layout_flags(parser, "a", "y")
    return parse_flags(parser, arguments)


def _add_results(parser: argparse.ArgumentParser) -> None:
    replacing = "A file that exists is replaced, unless it is an input or another output."
    add = parser.add_argument_group("results", replacing).add_argument
    add(
        "-o",
        "--output",
        type=as_path,
        metavar="OUT",
        help="write x with its labels, the same way round as Y: as .csv, .tsv, .xlsx, .npy, .npz, .mat or "
        ".mtx, or a cube's maps as .tif or ENVI's .hdr",
    )
    add(
        "--proportions",
        action="store_true",
        help="divide each answer by its sum after solving; use it when the size of y is arbitrary",
    )
    add(
        "--sparse",
        action="store_true",
        help="write OUT as a sparse matrix: .npz, .mtx, or .mat, which alone keeps the labels",
    )
    add(
        "--diagnostics",
        type=as_path,
        metavar="FILE",
        help="write each signal's residual_norm, relative_residual, nonzeros, sum of x before any scaling "
        "and iterations, a 1 under its status, and any penalty that auto chose",
    )
    add(
        "--uncertainty",
        type=as_path,
        metavar="FILE",
        help="solve 200 times more with fresh noise, and write for each entry the low and high end of its "
        "95%% interval, and its presence: the share of those in which it is not zero",
    )
    add(
        "--known",
        nargs=2,
        metavar=("Y", "X"),
        help="other mixtures and their true x, whose errors widen the intervals of --uncertainty",
    )
    add(
        "--plot",
        type=as_path,
        metavar="FILE",
        help="draw the worst fit beside the 20 largest atoms, or for a cube maps of the 11 largest and of "
        "the residual, as .png, .pdf or .svg",
    )


def _add_problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the problem").add_argument
    add(
        "--noise",
        type=float,
        metavar="NORM",
        help="the Euclidean norm of e: its standard deviation times the square root of the number of rows "
        "(default: recognised from each signal)",
    )
    add_noise_model(add)
    add(
        "--sum-to-one",
        action="store_true",
        help="constrain x to sum to one while solving; right only if y and the atoms are on one scale",
    )
    add(
        "--weights",
        metavar="FILE",
        help="a weight for each measurement, usually 1 / variance; laid out, read and matched like one "
        "signal of Y, or like all of Y",
    )
    add(
        "--upper",
        action="append",
        type=_bound,
        metavar="U",
        help="an upper bound for all atoms, or as ATOM=U for one; repeat it for more",
    )
    add(
        "--free",
        action="append",
        metavar="ATOM",
        help="let this atom have either sign, as a baseline does; it is never pruned, and is outside -k, "
        "sums and penalties; repeat it for more",
    )
    add(
        "--ridge",
        type=_strength,
        metavar="R",
        help="add R times the sum of squares of x to the loss, for an x that is smooth and not sparse; auto "
        "chooses R for each signal",
    )
    add(
        "--smooth", type=_strength, metavar="S", help="a penalty like --ridge, on the second differences of x"
    )
    add(
        "--joint",
        action="store_true",
        help="learn which few atoms all the signals share, as the pixels of a scene do, and use those",
    )
    add("--shared", type=int, metavar="N", help="like --joint, with exactly so many shared atoms")
    add(
        "--neighbours",
        action="store_true",
        help="let each pixel borrow from those near it, or each signal of a table from the next; best with "
        "--joint",
    )
    add(
        "--keep",
        action="append",
        metavar="ATOM",
        help="never prune this atom, though it counts towards -k; repeat it for more",
    )
    add(
        "--prune",
        action=argparse.BooleanOptionalAction,
        help="whether to drop atoms that fit only noise (default: yes where -k would be chosen, unless "
        "there is a penalty)",
    )


def _add_solver(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add(
        "--method",
        default="auto",
        help="auto (the default), amp, a solver of unrolled.classic such as nnls or ndrtp, or a model.pt "
        "from unrolled fit or unrolled train",
    )
    add("--x0", metavar="FILE", help="a guess to start from: one x for all signals, or an earlier OUT")
    add(
        "--max-iter",
        type=int,
        metavar="N",
        help="the most iterations of each method that runs, or the layers of a model",
    )
    add(
        "--stepsize",
        type=float,
        metavar="STEP",
        help="for a --method that has one; it applies to A with columns scaled to norm one",
    )
    add(
        "--tol",
        type=float,
        help="the norm of the residual, over that of y, that counts as an exact fit (default: 1e-10, or "
        "1e-6 for float32 input)",
    )
    add(
        "--threads",
        type=int,
        metavar="N",
        help="the number of threads (default: OMP_NUM_THREADS, or else every core)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="solve on the Dask cluster at tcp://HOST:PORT, on a network that you trust",
    )


def _add_lining_up(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("lining up A and Y").add_argument
    add(
        "--signals-in",
        choices=("rows", "columns"),
        help="how Y holds its signals, if it fits both ways; for a cube, rows means bands last and columns "
        "bands first",
    )
    add(
        "--atoms-in",
        choices=("rows", "columns"),
        help="how A holds its atoms (default: columns, unless the labels show otherwise)",
    )
    add(
        "--image-shape",
        type=_shape,
        metavar="H,W",
        help="the height and width of the image whose pixels are the signals of a table; they go column by "
        "column in a .mat file, and row by row in any other",
    )
    add(
        "--missing",
        choices=("ignore",),
        help="fit around gaps: NaN, NA, empty cells and labels that Y lacks; a gap in A costs its row in "
        "every fit",
    )
    add(
        "--repeats",
        choices=("mean", "sum"),
        help="merge the rows that have one label, by their mean or their sum",
    )
    add(
        "--resample",
        action="store_true",
        help="if the wavelengths differ, interpolate A linearly at those of Y, or Y at those of A if it has "
        "over three times as many",
    )
    add("--by-position", action="store_true", help="pair rows in the files' order, whatever their labels")


def _bound(text: str) -> tuple[str, float]:
    atom, _, bound = text.rpartition("=")
    try:
        return atom, float(bound)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor ATOM=NUMBER") from None


def _strength(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor auto") from None


def _shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch("[0-9]{1,9}[,x][0-9]{1,9}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a height and a width, such as 95,95")
    return tuple(map(int, re.split("[,x]", text)))
