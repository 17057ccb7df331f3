"""The blocks of a call on a cluster. Workers that see the files read y and write x themselves."""

from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from scipy import sparse

from unrolled.core.result import Result
from unrolled.parallel.cluster import on_cluster
from unrolled.solvers.output import Destination, FileRows
from unrolled.solvers.records import Batch

Read = Callable[[slice], Batch]
Work = Callable[[Batch], Result]

# Each task costs the caller some milliseconds, so blocks that need not be sent go in about so many runs.
_TASKS = 512


def answer_on_cluster(
    scheduler: str,
    set_up: Callable[[], Work],
    blocks: list[slice],
    read: Read,
    open_signals: Callable[[], Read] | None,
    destination: Destination,
) -> Generator[tuple[slice, Result], None, None]:
    """Yield each block's result, with an x of None if that has been written.

    `open_signals` gives a worker its own way to `read`, or raises OSError.
    """
    tasks = _Tasks(blocks, read, are_sent=open_signals is None)
    worker = partial(_Worker, set_up, open_signals, destination.file, destination.as_sparse)
    with closing(on_cluster(scheduler, worker, tasks)) as answered:
        for run, results in answered:
            if results is None:
                tasks.send(run)
            else:
                yield from zip(run, results, strict=True)


class _Tasks:
    """Runs of blocks, until some worker cannot see the files. From then on each block is read and sent."""

    def __init__(self, blocks: list[slice], read: Read, are_sent: bool) -> None:
        self._waiting, self._read, self._are_sent = deque(blocks), read, are_sent
        self._length = -(-len(blocks) // _TASKS)

    def send(self, run: list[slice]) -> None:
        self._waiting.extend(run)
        self._are_sent = True

    def __iter__(self) -> "_Tasks":
        return self

    def __next__(self) -> tuple[list[slice], tuple[list[slice], Batch | None]]:
        if not self._waiting:
            raise StopIteration
        length = 1 if self._are_sent else min(self._length, len(self._waiting))
        run = [self._waiting.popleft() for _ in range(length)]
        return run, (run, self._read(run[0]) if self._are_sent else None)


class _Worker:
    def __init__(
        self,
        set_up: Callable[[], Work],
        open_signals: Callable[[], Read] | None,
        file: FileRows | None,
        as_sparse: bool,
    ) -> None:
        self._work, self._as_sparse = set_up(), as_sparse
        self._file = file if file is not None and file.is_within_reach else None
        self._read: Read | None = None
        if open_signals is not None and self._file is file:  # or else a whole run's x would pile up here
            with suppress(OSError):
                self._read = open_signals()

    def __call__(self, run: list[slice], batch: Batch | None) -> list[Result] | None:
        if batch is not None:
            return [self._answer(run[0], batch)]
        return None if self._read is None else [self._answer(rows, self._read(rows)) for rows in run]

    def _answer(self, rows: slice, batch: Batch) -> Result:
        result = self._work(batch)
        if self._file is None:
            return replace(result, x=sparse.csr_array(result.x)) if self._as_sparse else result
        self._file.write(rows, result.x)
        return replace(result, x=None)
