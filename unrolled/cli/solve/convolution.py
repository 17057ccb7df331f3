"""``unrolled solve KERNEL Y --convolve``, where x has the shape of a trace or an image, and no labels."""

import argparse
import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.cli.file_options import in_flags
from unrolled.cli.recording import Recording, read_convolution, read_recording
from unrolled.cli.solve.summary import counted, files_written
from unrolled.core.arrays import Array
from unrolled.core.atomic import atomic_path, scratch_folder, write_errors
from unrolled.core.errors import InputError, option, require
from unrolled.core.result import Result, Status, advice
from unrolled.io import Table, write_table
from unrolled.io.table import shape_text
from unrolled.io.writer import check_image, holds_cubes, written_files

# These are about the atoms of a library, or about pairing its rows with those of Y.
_FOR_MATRICES = (
    "proportions",
    "uncertainty",
    "plot",
    "joint",
    "shared",
    "neighbours",
    "atoms_in",
    "image_shape",
    "repeats",
    "resample",
)
_PASSED_ON = (
    *("loss", "sum_to_one", "ridge", "smooth", "noise", "prune", "missing"),
    *("max_iter", "stepsize", "tol", "threads", "scheduler"),
)
_TIFF = (".tif", ".tiff")
# A job with fewer measurements is over before a progress bar could be read.
_LONG_JOB = 10**5


def deconvolve(options: argparse.Namespace) -> tuple[str, bool]:
    """Solve and write. Returns the summary, and whether every signal converged."""
    from unrolled.solvers.solver import solve

    for name in _FOR_MATRICES:
        if getattr(options, name):
            raise InputError(
                f"{option(name)} is for a matrix, and cannot be combined with --convolve. Leave it out."
            )
    A = read_convolution(options)
    recording = read_recording(options, A.kernel.ndim)
    y = recording.turned(recording.table.values)
    _check_output(options, y.ndim)
    outputs = filter(None, (options.output, options.diagnostics))
    written = {file: file.exists() for path in outputs for file in written_files(path)}
    is_long = y.size >= _LONG_JOB and y.ndim > A.kernel.ndim and sys.stderr.isatty()
    own = {"sparse": options.sparse or options.output is None, "progress": is_long}
    with _stream(options) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "y holds NaN", RuntimeWarning)  # the summary says so
        result = solve(A, y, options.k, options.method, out=stream, **own, **_settings(options, recording))
        figures = _figures(result)
        if options.output:
            _write(options.output, result.x, recording, A.upsample, is_sparse=options.sparse)
        if options.diagnostics:
            labels = recording.signal_labels if A.kernel.ndim == 1 else None
            write_table(
                options.diagnostics, Table(np.column_stack(list(figures.values())), labels, tuple(figures))
            )
        lines = [*_summary(result, figures, y.shape[y.ndim - A.kernel.ndim :], options), ""]
        is_converged = bool(np.all(result.converged))
        del result  # Windows cannot remove a file that is mapped
    return "\n".join([*lines, *files_written(options, written)]), is_converged


def _check_output(options: argparse.Namespace, axes: int) -> None:
    path = options.output
    if options.diagnostics:
        check_image(options.diagnostics, False)
    if path is None or options.sparse:
        return
    suffix = path.suffix.lower()
    is_envi = len(written_files(path)) > 1
    if is_envi or (axes > 2 and not holds_cubes(path)) or (axes == 1 and suffix in _TIFF):
        raise InputError(
            f"{path} cannot hold an x with {counted(axes, 'axis', 'axes')}. Write .npy, .npz or .mat."
        )


def _settings(options: argparse.Namespace, recording: Recording) -> dict[str, Any]:
    settings = {name: getattr(options, name) for name in _PASSED_ON}
    settings |= {
        "weights": recording.read_alike(options.weights, options),
        "x0": recording.read_alike(options.x0, options),
    }
    settings["background"] = recording.background(options)
    for name in ("free", "keep"):
        atoms = getattr(options, name)
        if atoms and not all(map(str.isdecimal, atoms)):
            raise InputError(
                f"With --convolve, {option(name)} takes the number of an entry of x, but got {atoms}."
            )
        settings[name] = atoms and list(map(int, atoms))
    if options.upper:
        if any(atom for atom, _ in options.upper):
            raise InputError(
                f"With --convolve, {option('upper')} takes one number for all of x, without a name."
            )
        settings["upper"] = options.upper[-1][1]
    return {name: value for name, value in settings.items() if value is not None}


@contextmanager
def _stream(options: argparse.Namespace) -> Iterator[Path | None]:
    """The .npy file that takes x as it is found, if the output's format needs no x in memory."""
    output = options.output
    if output is None or output.suffix.lower() not in (".npy", *_TIFF):
        yield None
        return
    output.parent.mkdir(parents=True, exist_ok=True)
    with write_errors(output), scratch_folder(output.parent) as folder:
        yield folder / "x.npy"
        gc.collect()


def _write(path: Path, x: Any, recording: Recording, upsample: int, is_sparse: bool) -> None:
    table = recording.table
    if is_sparse:  # a row for each signal
        write_table(path, Table(x.reshape(-1, x.shape[-1]).tocsr()))
    elif path.suffix.lower() in _TIFF:
        x = recording.back(x)
        pages = (np.asarray(page) for page in (x if x.ndim == 3 else [x]))
        with write_errors(path), atomic_path(path) as temporary:
            require("tifffile", "files").imwrite(
                temporary,
                pages,
                shape=x.shape,
                dtype=x.dtype,
                photometric="minisblack",
                bigtiff=x.nbytes > 2**31,
            )
    else:
        x = recording.back(x)
        # On a finer grid, only the labels of the signals still fit.
        rows, columns = (
            labels if upsample == 1 or x.shape[axis] == table.values.shape[axis] else None
            for axis, labels in ((0, table.row_labels), (-1, table.column_labels))
        )
        write_table(path, Table(x, rows, columns, table.corner if rows else ""))


def _figures(result: Result) -> dict[str, Array]:
    """One of each for every signal. x is read a signal at a time, since it may be larger than memory."""
    status = np.ravel(np.array(result.status, object))
    X = result.x.reshape(len(status), -1)
    nonzeros = [np.count_nonzero(x) for x in X] if isinstance(X, np.ndarray) else np.diff(X.tocsr().indptr)
    figures = {"residual_norm": result.residual_norm, "nonzeros": nonzeros, "iterations": result.iterations}
    figures |= {str(each): status == each for each in Status}
    figures |= {
        name: getattr(result, name) for name in ("ridge", "smooth") if getattr(result, name) is not None
    }
    if result.background is not None:
        own_axes = tuple(range(np.ndim(result.status), result.background.ndim))
        figures["background"] = result.background.mean(axis=own_axes)
    return {name: np.ravel(values) for name, values in figures.items()}


def _summary(
    result: Result, figures: dict[str, Array], shape: tuple[int, ...], options: argparse.Namespace
) -> Iterator[str]:
    count, is_valid = len(figures["nonzeros"]), np.ravel(result.status != Status.INVALID)
    converged = f"Converged: {np.sum(result.converged)} of {count}."
    sizes = f"{counted(count, 'signal')} of {shape_text(shape)} measurements"
    yield f"{sizes}. Method: {result.method}. {converged}"
    titles = {"nonzeros": "Nonzeros", "residual_norm": "Residual norm", "background": "Mean background"}
    titles |= {"ridge": "--ridge auto chose", "smooth": "--smooth auto chose"}
    for name, title in titles.items():
        if name in figures and is_valid.any():
            least, median, most = np.quantile(figures[name][is_valid], [0, 0.5, 1])
            yield (
                f"{title}: {median:.6g}."
                if count == 1
                else f"{title}: {least:.6g} to {most:.6g}, median {median:.6g}."
            )
    for status in Status:
        if status != Status.CONVERGED and figures[status].any():
            message = advice(status, has_k=options.k is not None, has_noise=options.noise is not None)
            signals = counted(figures[status].sum(), "signal")
            yield f"Not converged ({status}): {signals}. {in_flags(message, options)}"
