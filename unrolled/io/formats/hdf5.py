"""HDF5 files, read with h5py, or by the library of their convention. An array is named by its path.

HDF5's library can crash or loop on a damaged file, so all of this runs in a child process.
"""

import io
import posixpath
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from unrolled.core.errors import InputError, require
from unrolled.core.isolation import allow_time, isolated
from unrolled.io.formats import annotated, netcdf
from unrolled.io.formats.hdf5_storage import check_storage, unwritten
from unrolled.io.formats.named_axes import Axis, heading, labelled, text
from unrolled.io.headings import is_axis
from unrolled.io.images import Image
from unrolled.io.source import Source
from unrolled.io.table import Layout

_PANDAS_AXES = ("axis1", "block0_items")  # of the rows and the columns of block0_values


def read_hdf5(file: BinaryIO, source: Source, layout: Layout) -> Image:
    """Read one array, with the labels that are stored beside it."""
    require("h5py", "files")
    name, package = isolated(_choose, file, source)
    require(package, "files")  # here, so that the next file need not wait for it again
    return isolated(_read, file, name, source, package)


def _read(file: BinaryIO, name: str, source: Source, package: str) -> Image:
    with open_root(file, source) as root:
        check_storage(root[name], source)
        # netCDF4 masks its own fill value, but a file may have been written without one.
        is_unmasked = package != "h5py" and getattr(root[name], "fillvalue", None) == 0
        if is_unmasked and unwritten(root[name], source) is not None:
            raise InputError(f"{source} has parts that were never written, which {package} reads as zeros.")
        if package != "netCDF4":
            return (_read_plain if package == "h5py" else annotated.read_element)(root, name, source)
    return netcdf.read_variable(file, name, source)


def open_root(file: BinaryIO, source: Source) -> Any:
    """Open by path, without which HDF5 finds no other file that this one draws on."""
    h5py, place = require("h5py", "files"), file if isinstance(file, io.BytesIO) else source.path
    try:
        return h5py.File(place)
    except OSError:  # another program may hold its lock
        return h5py.File(place, locking=False)


def _choose(file: BinaryIO, source: Source) -> tuple[str, str]:
    """The path of the array, and the package that knows its conventions."""
    with open_root(file, source) as root:
        asked, paths = source.variable and source.variable.lstrip("/"), list[str]()
        root.visit_links(paths.append)
        nodes: dict[Any, str] = {}  # links may give an array several paths, of which the first is kept
        shapes, labels, marks = dict[str, tuple[int, ...]](), set[str](), set(root.attrs)
        for path in [asked, *paths] if asked else paths:
            allow_time()
            node = root.get(path)
            if node is None and path in paths and (path == asked or len(paths) == 1):
                raise InputError(f"{source.path}:{path} links to a file or an array that is missing.")
            if node is not None and nodes.setdefault(node, path) == path:
                marks.update(node.attrs)
                listed = text(node.attrs.get("coordinates", "")).split()
                labels.update(posixpath.join(posixpath.dirname(path), each) for each in listed)
                labels.update([path] if _is_label(node, path) else [])
                if shape := _shape(node):
                    shapes[path] = shape
        data = {path: shape for path, shape in shapes.items() if path == asked or path not in labels}
        name = replace(source, variable=asked).choose(data or shapes)
        if "_index" in marks or "encoding-type" in root[name].attrs:
            return name, "anndata"
        is_netcdf = marks & {"_NCProperties", "_Netcdf4Dimid"} or netcdf.MASKS & set(root[name].attrs)
        return name, "netCDF4" if is_netcdf else "h5py"


def _shape(node: Any) -> tuple[int, ...] | None:
    """The shape of an array of numbers. The parts of a sparse or a categorical one are none."""
    kind, within = (text(each.attrs.get("encoding-type", "dict")) for each in (node, node.parent))
    if kind in ("csr_matrix", "csc_matrix"):
        return tuple(map(int, node.attrs["shape"]))
    if kind == "dataframe" and node.name not in ("/obs", "/var", "/raw/var"):
        index = node[node.attrs["_index"]]
        return len(index if hasattr(index, "shape") else index["values"]), len(node.attrs["column-order"])
    is_numbers = hasattr(node, "shape") and node.dtype.kind in "biufc"
    return node.shape if is_numbers and within in ("dict", "anndata", "raw", "dataframe") else None


def _is_label(node: Any, path: str) -> bool:
    """Whether a node is a vector of names or wavelengths."""
    if len(getattr(node, "shape", None) or ()) != 1:
        return False
    name = posixpath.basename(path)
    is_listed = name in ("axis0", *_PANDAS_AXES, *map(text, np.ravel(node.parent.attrs.get("axes", []))))
    return node.dtype.kind in "SO" or node.is_scale or is_axis(heading(name, node.attrs)) or is_listed


def _read_plain(root: Any, name: str, source: Source) -> Image:
    node, group = root[name], root[posixpath.dirname(name) or "/"]
    missing = unwritten(node, source)
    values = node[()] if missing is None else np.ma.masked_array(node[()], missing)
    beside = {key: each for key, each in group.items() if each != node and _is_label(each, key)}
    listed = _PANDAS_AXES if name.endswith("block0_values") else np.ravel(group.attrs.get("axes", []))
    axes = []
    for at, size in enumerate(node.shape):
        # The vectors that the file names for this axis, or else those beside it that fit no other.
        label = node.dims[at].label or (text(listed[at]) if len(listed) == node.ndim else "")
        vectors = {posixpath.basename(each.name): each for each in node.dims[at].values()}
        vectors = vectors or ({label: beside[label]} if label in beside else {})
        label = label or next(iter(vectors), "")
        vectors = vectors or (beside if node.shape.count(size) == 1 else {})
        vectors = {key: each for key, each in vectors.items() if each.shape == (size,)}
        axes.append(Axis(label, {heading(key, each.attrs): each[()] for key, each in vectors.items()}))
    return labelled(values, axes, node.attrs, source)
