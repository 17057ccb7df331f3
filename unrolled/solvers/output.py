"""Where answers go, a block at a time: an array, a sparse matrix or a file."""

import math
import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from shutil import disk_usage
from typing import Any

import numpy as np
from scipy import sparse

from unrolled.core.arrays import Array
from unrolled.core.atomic import atomic_path
from unrolled.core.errors import InputError, option
from unrolled.core.layout import Layout
from unrolled.core.limits import check_memory
from unrolled.parallel.shared_files import read_only_map


@dataclass(frozen=True)
class FileRows:
    """The rows of x in a file that has its full size. Any thread or process may write some of them."""

    path: Path
    start: int
    bytes_a_row: int

    @property
    def is_within_reach(self) -> bool:
        """Its folder has a random name, so whoever finds the path has found this file."""
        return os.access(self.path, os.R_OK | os.W_OK)

    def write(self, rows: slice, X: Array) -> None:
        # Plain writes, since the pages of a writable memory map would count towards this process's memory.
        with self.path.open("rb+") as file:
            file.seek(self.start + rows.start * self.bytes_a_row)
            file.write(np.ascontiguousarray(X).data)


class Destination:
    """Collects x. `store` may be called from any thread, and `x` is complete once `open` has been left."""

    x: Any
    file: FileRows | None = None

    def __init__(
        self, shape: tuple[int, ...], dtype: type, out: Any, as_sparse: bool, layout: Layout
    ) -> None:
        self.full_shape, self.shape = (*shape[:-1], *layout.x_shape), (math.prod(shape[:-1]), shape[-1])
        self.dtype, self.out, self.as_sparse = np.dtype(dtype), out, as_sparse
        if out is not None and (
            as_sparse or not isinstance(out, str | os.PathLike) or Path(out).suffix != ".npy"
        ):
            raise InputError(f"out is {out!r}, but must be the path of a .npy file, and cannot be sparse.")
        if out is None and not as_sparse:
            way_out = f"Pass {option('sparse', True)} or {option('out', 'x.npy')}"
            check_memory(self._bytes, f"x of shape {shape}", way_out)

    def open(self) -> Any:
        """A context that gives the function `store(rows, X)`."""
        return self._sparse() if self.as_sparse else self._array() if self.out is None else self._file()

    @property
    def _bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @contextmanager
    def _array(self) -> Iterator[Callable[[slice, Any], None]]:
        self.x = np.empty(self.shape, self.dtype)
        yield self.x.__setitem__

    @contextmanager
    def _sparse(self) -> Iterator[Callable[[slice, Any], None]]:
        blocks = {-1: sparse.csr_array((0, self.shape[1]), dtype=self.dtype)}
        yield lambda rows, X: blocks.__setitem__(rows.start, sparse.csr_array(X))
        self.x = sparse.vstack([blocks[start] for start in sorted(blocks)], format="csr")

    @contextmanager
    def _file(self) -> Iterator[Callable[[slice, Any], None]]:
        with atomic_path(self.out) as temporary:
            if self._bytes > (free := disk_usage(temporary.parent).free):
                raise InputError(
                    f"x needs {self._bytes / 1e9:.3g} GB, but {free / 1e9:.3g} GB are free at {self.out}. "
                    f"Pass {option('sparse', True)} instead."
                )
            header = {"descr": self.dtype.str, "fortran_order": False, "shape": self.full_shape}
            with temporary.open("wb") as file:
                np.lib.format.write_array_header_1_0(file, header)
                self.file = FileRows(temporary.absolute(), file.tell(), self.shape[1] * self.dtype.itemsize)
                file.truncate(self.file.start + self._bytes)
            yield self.file.write
        self.x = np.load(self.out, mmap_mode="r" if self._bytes else None).reshape(self.shape)


def read_block(Y: Array, rows: slice) -> Array:
    """A float64 copy of some signals, counted through all leading axes.

    The pages of a read-only memory map are handed back afterwards.
    """
    # Merging the leading axes would copy the whole of a cube that is cropped or interleaved by line.
    index = rows if Y.ndim <= 2 else np.unravel_index(np.arange(rows.start, rows.stop), Y.shape[:-1])
    block = np.array(Y[index], np.float64, order="C")
    if (owner := read_only_map(Y)) is not None and hasattr(mmap, "MADV_DONTNEED"):
        owner.base.madvise(mmap.MADV_DONTNEED)  # type: ignore[union-attr]
    return block


@contextmanager
def progress_bar(total: int, shown: bool, title: str = "Solving") -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda signals: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda signals: bar.advance(task, signals)
