"""What an HDF5 dataset really stores. The library reads what is absent as zeros, or as its fill value."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.core.errors import InputError, require
from unrolled.core.isolation import allow_time
from unrolled.io.source import Source


def check_storage(node: Any, source: Source, depth: int = 0) -> None:
    """Refuse a size past the limit, an unknown compression, and lost parts, which HDF5 reads as zeros."""
    h5py = require("h5py", "files")
    parts = [each for each in (node.values() if hasattr(node, "keys") else [node]) if hasattr(each, "shape")]
    for part in parts:
        settings, is_known = part.id.get_create_plist(), h5py.h5z.filter_avail
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not is_known(code):
                require("hdf5plugin", "files")  # whose import adds its filters
            if not is_known(code):
                raise InputError(f"{source} is compressed by HDF5's filter {code}, which is not installed.")
        for _, viewed, _ in _views(part, source, depth):
            check_storage(viewed, source, depth + 1)
        if not depth:
            source.reserve(part.shape, part.dtype.itemsize)
    allow_time(sum(part.nbytes for part in parts))


def _views(node: Any, source: Source, depth: int = 0) -> Iterator[tuple[Any, Any, Any]]:
    """For each part of a virtual dataset: where it lies, the dataset that it views, and where in that."""
    h5py, own = require("h5py", "files"), Path(node.file.filename)
    for space, name, path, viewed_space in node.virtual_sources() if node.is_virtual else ():
        places = [own] if name == "." else [own.parent / name, Path(name), own.parent / Path(name).name]
        found = next(filter(Path.is_file, places), None)
        with h5py.File(found or io.BytesIO(), "r" if found else "w") as other:
            if path not in other or depth > 9:
                raise InputError(f"{source} is a view of {name}:{path}, which cannot be found.")
            yield space, other[path], viewed_space


def unwritten(node: Any, source: Source) -> np.ndarray | None:
    """The entries of a dataset that have no stored value, if there are any."""
    h5py = require("h5py", "files")
    if node.is_virtual:
        return _unwritten_in_view(node, source)
    settings = node.id.get_create_plist()
    means_zeros = settings.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED and node.fillvalue == 0
    if means_zeros or node.external or (not node.chunks and node.id.get_storage_size()):
        return None
    corners: list[tuple[int, ...]] = []
    if node.chunks:
        node.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        if len(corners) == np.prod(np.ceil(np.divide(node.shape, node.chunks))):
            return None
    source.reserve(node.shape, 1)
    missing = np.ones(node.shape, bool)
    for corner in corners:
        missing[tuple(map(slice, corner, np.add(corner, node.chunks)))] = False
    return missing


def _unwritten_in_view(node: Any, source: Source) -> np.ndarray | None:
    """Those without a source, or unwritten in theirs. HDF5 applies the selections, to masks in memory."""
    h5py = require("h5py", "files")
    with h5py.File(io.BytesIO(), "w") as scratch:
        mask = scratch.create_dataset(None, node.shape, bool, fillvalue=True)
        for space, viewed, viewed_space in _views(node, source):
            part, theirs = np.zeros(space.get_select_npoints(), bool), unwritten(viewed, source)
            flat = h5py.h5s.create_simple(part.shape)
            if theirs is not None:
                viewed_space.extent_copy(viewed.id.get_space())
                scratch.create_dataset(None, data=theirs).id.read(flat, viewed_space, part)
            mask.id.write(flat, space, part)
        missing = mask[()]
    return missing if missing.any() else None
