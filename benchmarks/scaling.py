"""python -m benchmarks.scaling [PART ...]: how `solve` grows with threads and size."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import unrolled
from benchmarks.clock import IS_CPU, now
from benchmarks.processes import in_new_process
from unrolled.core.metrics import relative_error
from unrolled.data import DataSpec, Problem


def _seconds(*runs: Callable[[], object], rounds: int = 5) -> list[float]:
    """The median time of each run, taken in turns after one untimed round."""
    times = []
    for _ in range(rounds + 1):
        for run in runs:
            start = now()
            run()
            times.append(now() - start)
    return [median(times[len(runs) + i :: len(runs)]) for i in range(len(runs))]


def threads() -> None:
    if IS_CPU:
        print("The gain from threads needs wall time.")
        return
    for count, k in ((128, 200), (4096, 20)):
        problem = Problem(DataSpec(k=k), 0)
        A, Y = problem.A, problem.draw("test", 0, count).y
        one, two = _seconds(*(partial(unrolled.solve, A, Y, k, threads=each) for each in (1, 2)))
        print(f"{count:,} signals, k = {k}: two threads are {one / two:.2f} times as fast as one")


def memory() -> None:
    code = (
        "import unrolled; from unrolled.data import DataSpec, Problem; problem = Problem(DataSpec(k=100), 0);"
        "unrolled.solve(problem.A, problem.draw('test', 0, 2048).y, 100, threads=2)"
    )
    print(f"A process that draws and solves 2,048 signals peaks at {in_new_process(code).peak_gb:.2f} GB")


def signals() -> None:
    problem = Problem(DataSpec(k=50), 0)
    Y = problem.draw("test", 0, 20_480).y
    few, many = _seconds(
        *(lambda c=c: unrolled.solve(problem.A, Y[:c], 50) for c in (2048, 20_480)), rounds=3
    )
    print(f"20,480 signals take {many / few:.1f} times as long as 2,048")


def _save_a_million(folder: str) -> None:
    problem, piece = Problem(DataSpec(m=300, n=600, k=10), 0), 20_000
    np.save(f"{folder}/A.npy", problem.A)
    Y = np.lib.format.open_memmap(f"{folder}/Y.npy", "w+", np.float64, (1_000_000, 300))
    for first in range(0, len(Y), piece):
        Y[first : first + piece] = problem.draw("test", first, piece).y
    Y.flush()


def stream() -> None:
    """A million signals from one file to another."""
    with tempfile.TemporaryDirectory() as folder:
        _save_a_million(folder)
        load = f"np.load('{folder}/A.npy'), np.load('{folder}/Y.npy', mmap_mode='r')"
        for output in (f"out='{folder}/X.npy'", "sparse=True"):
            run = in_new_process(f"import numpy as np, unrolled; print(unrolled.solve({load}, 10, {output}))")
            print(f"{output.split('=')[0]}: {run.output} in {run.seconds:.0f} s, peak {run.peak_gb:.2f} GB")
        sizes = (Path(folder, name).stat().st_size / 1e9 for name in ("Y.npy", "X.npy"))
        print("The files hold {:.1f} GB and {:.1f} GB.".format(*sizes))


def cluster() -> None:
    """What is left for the calling process on Dask, beside a worker's share. Both are processor times."""
    from distributed import Client

    with (
        tempfile.TemporaryDirectory() as folder,
        _local_cluster(folder) as file,
        Client(scheduler_file=file) as client,
    ):
        _save_a_million(folder)
        A, address = np.load(f"{folder}/A.npy"), client.scheduler.address
        run = partial(unrolled.solve, A, k=10, scheduler=address, threads=1)
        run(np.load(f"{folder}/Y.npy", mmap_mode="r")[:4096])

        def clocks() -> np.ndarray:
            others = client.run_on_scheduler(time.process_time), *client.run(time.process_time).values()
            return np.array([time.process_time(), *others])

        # A map that can be written to may differ from its file, so the caller has to read it.
        for name, mode in (("y sent by the caller", "c"), ("y read by the worker", "r")):
            before = clocks()
            run(np.load(f"{folder}/Y.npy", mmap_mode=mode), out=f"{folder}/X.npy")
            caller, scheduler, worker = clocks() - before
            print(f"{name}: caller {caller:.1f} s, scheduler {scheduler:.1f} s, worker {worker:.1f} s")


@contextmanager
def _local_cluster(folder: str) -> Iterator[str]:
    """A scheduler and a worker on the loopback, each in a process of its own."""
    file, processes = Path(folder, "scheduler.json"), []
    shared = [
        f"--scheduler-file={file}",
        "--host=127.0.0.1",
        "--no-dashboard",
        "--dashboard-address=127.0.0.1:0",
    ]
    try:
        for role, *own in (("scheduler", "--port=0"), ("worker", "--nthreads=1", "--no-nanny")):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *own, *shared]
            processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        yield str(file)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def subsampled_dct(m: int, n: int) -> LinearOperator:
    """The constant row and m - 1 random others."""
    rows = np.append(0, 1 + np.random.default_rng(0).choice(n - 1, m - 1, replace=False))

    def adjoint(r: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(n)
        spectrum[rows] = r
        return fft.idct(spectrum, norm="ortho")

    return LinearOperator((m, n), lambda x: fft.dct(x, norm="ortho")[rows], adjoint, dtype=np.float64)


def recover_large(kind: str, method: str) -> None:
    if kind == "graph":
        problem = Problem(DataSpec(m=100_000, n=1_000_000, k=5000, matrix="left_regular", degree=8), 0)
    else:
        problem = Problem(DataSpec(k=4000, n=262_144), 0, subsampled_dct(65_536, 262_144))
    x = np.zeros(problem.spec.n)
    rng = np.random.default_rng(1)
    x[rng.choice(len(x), problem.k, replace=False)] = np.abs(rng.standard_normal(problem.k))
    # NNLAD gains only a digit in 500 iterations on the graph, so it is not run to the end.
    k, options = (None, {"max_iter": 1000}) if method == "nnlad" else (problem.k, {})
    result = unrolled.solve(problem.A, problem.A @ x, k, method, **options)
    error = relative_error(result.x, x)
    print(f"{result.method} {result.status} after {result.iterations} iterations, error {error:.0e}")


def large() -> None:
    """Recovery with no dense A: 100,000 x 1,000,000 with k = 5,000, and 65,536 x 262,144 with k = 4,000."""
    for kind in ("graph", "dct"):
        for method in ("ndrtp", "ndrt", "nnlad"):
            run = in_new_process(
                f"from benchmarks.scaling import recover_large; recover_large({kind!r}, {method!r})"
            )
            print(
                f"{kind}, {method}: {run.output}, {run.seconds:.0f} s, peak {run.peak_gb:.2f} GB", flush=True
            )


PARTS = {part.__name__: part for part in (threads, signals, memory, stream, cluster, large)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"The parts are: {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
