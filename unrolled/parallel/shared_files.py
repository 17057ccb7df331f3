"""Arrays that a worker finds in a file, so that they need not pass through the calling process."""

import mmap
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unrolled.core.arrays import Array


def read_only_map(array: Array) -> np.memmap | None:
    """The memory map that an array is a view of, if nothing can be written through it."""
    owner: Any = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    return owner if getattr(owner, "mode", None) == "r" and isinstance(owner.base, mmap.mmap) else None


def recipe_for(array: Array) -> Callable[[], Array] | None:
    """What makes this array of signals in another process, or None if it would have to hold them all.

    There it raises OSError, unless that process sees the very same file.
    """
    if array.ndim == 1:
        return partial(np.asarray, array)
    if array.size and not any(array.strides[:-1]):  # one row, for all signals
        return partial(np.broadcast_to, np.array(array[(0,) * (array.ndim - 1)]), array.shape)
    owner = read_only_map(array)
    if owner is not None and owner.filename is not None:
        path, offset = os.path.realpath(owner.filename), owner.offset + array.ctypes.data - owner.ctypes.data
        with suppress(OSError):
            if _is_still_at(owner, path):
                return partial(
                    _mapped, path, _identity(path), array.shape, array.dtype, offset, array.strides
                )
    return None


def _is_still_at(owner: np.memmap, path: str) -> bool:
    """A file may have been replaced since it was mapped. Windows forbids that, and Linux tells of it."""
    if sys.platform == "win32":
        return True
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        fields = line.split(maxsplit=5)
        start, stop = (int(address, 16) for address in fields[0].split(b"-"))
        if start <= owner.ctypes.data < stop:
            return fields[-1] == os.fsencode(path)
    return False


def _identity(path: str) -> tuple[int, int, int]:
    """The device is left out, since each machine numbers a shared disk in its own way."""
    status = Path(path).stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _mapped(
    path: str,
    identity: tuple[int, int, int],
    shape: tuple[int, ...],
    dtype: Any,
    offset: int,
    strides: tuple[int, ...],
) -> Array:
    if _identity(path) != identity:
        raise FileNotFoundError(f"{path} is another file here.")
    return np.ndarray(shape, dtype, np.memmap(path, np.uint8, "r"), offset, strides)
