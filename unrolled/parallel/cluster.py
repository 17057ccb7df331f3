"""Tasks on a Dask cluster that share one large thing, such as a matrix. Only this file imports Dask."""

import logging
import re
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any, TypeVar

from unrolled.core.errors import InputError, option, require

require("distributed", "cluster")

import cloudpickle  # noqa: E402
import distributed  # noqa: E402

Label = TypeVar("Label")
Work = Callable[..., Any]

_CONNECT_SECONDS = 10
# Enough that a worker has its next task at hand, and few enough that the input still streams.
_TASKS_A_THREAD = 3
_RECOUNT_SECONDS = 1.0


def connect(scheduler: Any) -> distributed.Client:
    """A client of the scheduler at this address."""
    match = (
        re.fullmatch(r"(?:(?:tcp|tls)://)?[^/\s]+:(\d+)", scheduler) if isinstance(scheduler, str) else None
    )
    if not match or not 0 < int(match[1]) < 2**16:
        raise InputError(
            f"{option('scheduler')} is {scheduler!r}, but must be an address such as tcp://HOST:8786."
        )
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"No Dask scheduler answered at {scheduler} within {_CONNECT_SECONDS} s. "
            "Check the address, or start one there with: dask scheduler"
        ) from error


def on_cluster(
    scheduler: str,
    set_up: Callable[[], Work],
    tasks: Iterable[tuple[Label, tuple[Any, ...]]],
    if_fatal: Any = None,
) -> Generator[tuple[Label, Any], None, None]:
    """Yield each task's label with ``work(*arguments)`` as it finishes, where ``work = set_up()``.

    Parameters
    ----------
    scheduler : str
        Its address.
    set_up : callable
        It goes to each worker once, also to those that join later, and is called there once.
    tasks : iterable of (label, arguments)
        Read only a few tasks ahead of the workers. An iterator that has ended is asked again later.
    if_fatal : optional
        Dask repeats the tasks of a worker that dies, but gives up on one that several died of. This is the
        result of such a task. Without it, that is an error.
    """
    with connect(scheduler) as client:
        name = _share(client, set_up)
        waiting = iter(tasks)
        labels: dict[Any, Label] = {}
        finishing = distributed.as_completed(loop=client.loop)
        threads, counted = _threads(client), time.monotonic()
        if not threads:
            logging.getLogger(__name__).warning("Waiting for a worker to join %s", scheduler)
        while True:
            if time.monotonic() - counted > _RECOUNT_SECONDS:  # workers come and go
                threads, counted = _threads(client), time.monotonic()
            room = _TASKS_A_THREAD * max(threads, 1) - len(labels)
            for label, arguments in islice(waiting, max(room, 0)):
                # Pickled, because Dask would search the arguments for tasks and keys of its own.
                future = client.submit(_run, name, cloudpickle.dumps(arguments), pure=False)
                labels[future.key] = label
                finishing.add(future)
            if not labels:
                return
            future = next(finishing)
            yield labels.pop(future.key), _result(future, scheduler, if_fatal)


class _Shared(distributed.WorkerPlugin):
    """Holds `set_up` on a worker. Its first task calls it, so that the worker's event loop never waits."""

    def __init__(self, set_up: Callable[[], Work]) -> None:
        self._pickled = cloudpickle.dumps(set_up)
        self._work: Work | None = None

    def setup(self, worker: distributed.Worker) -> None:
        self._lock = threading.Lock()

    def work(self) -> Work:
        with self._lock:
            if self._work is None:
                self._work, self._pickled = cloudpickle.loads(self._pickled)(), b""
            return self._work


class _Release(distributed.SchedulerPlugin):
    """Frees what a client has shared once it leaves, even if it was killed."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: distributed.Scheduler, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)


def _share(client: distributed.Client, set_up: Callable[[], Work]) -> str:
    name = f"unrolled-{uuid.uuid4().hex}"
    try:
        shared = _Shared(set_up)
    except Exception as error:  # an object's own pickling may raise anything
        raise InputError(
            f"A and the options must be pickled to reach a cluster, which failed: {error}. "
            "Pass A as an array or a sparse matrix, or leave the scheduler out."
        ) from error
    client.register_plugin(_Release(name, client.id))
    client.register_plugin(shared, name)
    return name


def _threads(client: distributed.Client) -> int:
    return sum(client.nthreads().values())


def _run(name: str, arguments: bytes) -> Any:
    shared: Any = distributed.get_worker().plugins[name]
    return shared.work()(*cloudpickle.loads(arguments))


def _result(future: distributed.Future, scheduler: str, if_fatal: Any) -> Any:
    try:
        return future.result()
    except distributed.KilledWorker as error:
        if if_fatal is None:
            raise ChildProcessError(
                "Several workers died of the same task, perhaps for lack of memory. See their logs."
            ) from error
        return if_fatal
    except CancelledError as error:
        raise ConnectionError(f"The Dask scheduler at {scheduler} was lost or restarted.") from error
