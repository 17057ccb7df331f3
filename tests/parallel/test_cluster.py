"""Real processes: sweeps that are killed or interrupted, and a Dask cluster on this machine's loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import distributed
import numpy as np
import psutil
import pytest

import unrolled
from tests.solvers.test_joint import library, scene
from unrolled.cli import main
from unrolled.evaluation.sweep.journal import Journal
from unrolled.parallel import cluster as cluster_module
from unrolled.parallel import shared_files
from unrolled.parallel.cluster import on_cluster
from unrolled.solvers import blocks, output, remote, signals

PATIENCE = 120  # Only a failing test waits this long.
SWEEP = [
    "methods=[nnls,ndrtp]",
    "data.m=20",
    "data.n=40",
    "data.k=6",
    "data.snr_db=30",
    "sweep.trials=20",
    "sweep.metrics=[l1_error,iterations]",
]
# `unrolled evaluate`, which stands still after its fifth cell, so that a signal always finds it midway.
STALLING_SWEEP = """
import signal, sys, time
from unrolled.cli import main
from unrolled.evaluation.sweep.journal import Journal

def add(self, cell, rows, add=Journal.add):
    add(self, cell, rows)
    if len(self.rows) == 5:
        print("midway", flush=True)
        while True:
            time.sleep(0.01)

Journal.add = add
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it as ignored.
sys.exit(main(["evaluate", *sys.argv[1:]]))
"""


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Cluster:
    """A scheduler and its workers, each a process, with no dashboard."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self):
        file = self.folder / "scheduler.json"
        self._spawn("scheduler", "--port=0", f"--scheduler-file={file}")

        def is_announced():
            with suppress(OSError, ValueError):
                self.address = json.loads(file.read_text())["address"]
                return True

        wait_until(is_announced)
        self.client = distributed.Client(self.address, set_as_default=False)

    def add_worker(self):
        self._spawn("worker", self.address, "--nthreads=1", "--no-nanny", f"--local-directory={self.folder}")

    def resize(self, workers):
        while len(self.client.nthreads()) > workers:
            self.kill_a_busy_worker()
        for _ in range(workers - len(self.client.nthreads())):
            self.add_worker()
        wait_until(lambda: len(self.client.nthreads()) == workers)

    def kill_a_busy_worker(self):
        tasks = self.client.processing()
        address = max(tasks, key=lambda worker: len(tasks[worker]))
        pid = self.client.run(os.getpid)[address]
        (process,) = (each for each in self.processes if each.pid == pid)
        process.kill()
        wait_until(lambda: address not in self.client.nthreads())

    def _spawn(self, role, *arguments):
        local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *local]
        self.processes.append(subprocess.Popen(command, cwd=self.folder))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start()
        with cluster.client:
            yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("unrolled.evaluation.sweep.figures.draw", lambda *arguments: None)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main(["evaluate", *SWEEP, "workers=1", f"output_dir={folder}"]) == 0
    return (folder / "trials.csv").read_text()


@pytest.fixture
def stalled_sweep(tmp_path):
    def start(*overrides):
        command = [sys.executable, "-c", STALLING_SWEEP, *SWEEP, f"output_dir={tmp_path}", *overrides]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(process := subprocess.Popen(command, text=True, start_new_session=True, **pipes))
        assert process.stdout.readline() == "midway\n"
        return process, psutil.Process(process.pid).children(recursive=True)

    started = []
    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def batch(base):
    """Several blocks of signals, from easy to hopeless, some of them noisy."""
    rng, count = np.random.default_rng(1), 800
    X = rng.uniform(1, 2, (count, 60)) * (rng.random((count, 60)) < rng.uniform(0, 0.2, (count, 1)))
    return base[0], X @ base[0].T + 0.01 * rng.standard_normal((count, 30)) * (rng.random((count, 1)) < 0.1)


def test_a_killed_sweep_leaves_no_workers_and_resumes_to_the_unbroken_result(
    stalled_sweep, unbroken, tmp_path
):
    process, children = stalled_sweep("workers=2")
    assert len(children) >= 2
    process.kill()
    wait_until(lambda: all(map(has_ended, children)))
    assert len(Journal(tmp_path).rows) == 5
    assert main(["evaluate", f"resume={tmp_path}", "workers=1"]) == 0
    assert (tmp_path / "trials.csv").read_text() == unbroken
    assert len((tmp_path / "cells.jsonl").read_text().splitlines()) == 1 + 40  # no cell ran twice


def test_ctrl_c_ends_a_sweep_with_the_command_that_resumes_it(stalled_sweep, tmp_path):
    process, children = stalled_sweep("workers=2")
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does; the group is the sweep's own
    errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode != 0 and "Traceback" not in errors
    assert errors.endswith(f"Continue with: unrolled evaluate resume={tmp_path}\n")
    wait_until(lambda: all(map(has_ended, children)))


def test_a_killed_client_frees_the_cluster_and_its_sweep_survives_a_killed_worker(
    cluster, stalled_sweep, unbroken, tmp_path, monkeypatch
):
    def holders():
        names = cluster.client.run(lambda dask_worker: list(dask_worker.plugins))
        return sum(name.startswith("unrolled") for own in names.values() for name in own)

    cluster.resize(2)
    process, _ = stalled_sweep(f"scheduler={cluster.address}")
    assert holders() == 2
    process.kill()
    wait_until(lambda: holders() == 0)

    def add(self, cell, rows, add=Journal.add):
        add(self, cell, rows)
        if len(self.rows) == 15:
            cluster.kill_a_busy_worker()

    monkeypatch.setattr(Journal, "add", add)
    assert main(["evaluate", f"resume={tmp_path}", f"scheduler={cluster.address}"]) == 0
    assert len(cluster.client.nthreads()) == 1
    assert (tmp_path / "trials.csv").read_text() == unbroken


def test_the_matrix_reaches_each_worker_once_even_a_late_one_and_tasks_stream(cluster, tmp_path):
    cluster.resize(1)
    arrivals, read, served = tmp_path / "arrivals", [], []

    def arrive():
        with arrivals.open("a") as file:
            print(os.getpid(), file=file)

    class Matrix:
        def __reduce__(self):
            return arrive, ()

    def tasks():
        while len(set(served)) < 2:
            assert len(read) - len(served) <= 6
            read.append(None)
            yield None, ()

    for _, pid in on_cluster(cluster.address, partial(lambda matrix: os.getpid, Matrix()), tasks()):
        served.append(pid)
        if len(served) == 1:
            cluster.add_worker()
    assert sorted(map(int, arrivals.read_text().split())) == sorted(set(served))
    assert len(served) == len(read) > len(set(served))


def test_a_batch_survives_a_killed_worker_bit_for_bit(cluster, batch, tmp_path, monkeypatch):
    cluster.resize(2)
    A, Y = batch
    local = unrolled.solve(A, Y, 8, threads=1)
    np.save(tmp_path / "y.npy", Y)

    def overwritten(*arguments, record=blocks.overwritten):
        if len(cluster.client.nthreads()) == 2:
            cluster.kill_a_busy_worker()
        return record(*arguments)

    monkeypatch.setattr(blocks, "overwritten", overwritten)
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    remote = unrolled.solve(A, mapped, 8, scheduler=cluster.address, out=tmp_path / "x.npy")
    assert len(cluster.client.nthreads()) == 1
    for name in ("x", "residual_norm", "iterations", "status", "method"):
        np.testing.assert_array_equal(getattr(remote, name), getattr(local, name))


@pytest.fixture
def in_files(cluster, tmp_path, monkeypatch):
    """A, a cropped cube and its weights as memory maps, in blocks of five signals and runs of several."""
    cluster.resize(1)
    rng = np.random.default_rng(0)
    for name in ("y", "w"):
        np.save(tmp_path / name, rng.random((7, 12, 9)).astype(">f4"))
    monkeypatch.setattr(blocks, "block_size", lambda *_: 5)
    monkeypatch.setattr(remote, "_TASKS", 3)
    maps = (np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in ("y", "w"))
    return rng.random((12, 4)), *(each.transpose(0, 2, 1)[::-1, 1:] for each in maps)


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS cannot tell whether a mapped file was replaced")
@pytest.mark.parametrize("is_sparse", [False, True])
def test_workers_read_and_write_their_own_blocks(cluster, in_files, is_sparse, tmp_path, monkeypatch):
    A, Y, W = in_files
    options = {"weights": W, "background": "constant", "x0": np.ones(4)}
    local = unrolled.solve(A, Y, **options)
    monkeypatch.delattr(signals, "read_block")
    monkeypatch.setattr(output.FileRows, "write", None)
    kept = {"sparse": True} if is_sparse else {"out": tmp_path / "x.npy"}
    found = unrolled.solve(A, Y, scheduler=cluster.address, **options, **kept)
    np.testing.assert_array_equal(found.x.toarray().reshape(local.x.shape) if is_sparse else found.x, local.x)
    for name in ("residual_norm", "status", "background"):
        np.testing.assert_array_equal(getattr(found, name), getattr(local, name))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot replace a mapped file")
@pytest.mark.parametrize("fault", ["replaced", "another file there", "no folder there"])
def test_blocks_are_sent_where_the_files_are_not_shared(cluster, in_files, fault, tmp_path, monkeypatch):
    A, Y, _ = in_files
    local = unrolled.solve(A, Y)
    if fault == "replaced":
        np.save(tmp_path / "other", np.ones((7, 12, 9), ">f4"))
        (tmp_path / "other.npy").replace(tmp_path / "y.npy")
    elif fault == "another file there":
        monkeypatch.setattr(shared_files, "_identity", lambda path: (0, 0, 0))
    else:  # the worker runs in another folder
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(output.Path, "absolute", lambda path: path)
    found = unrolled.solve(A, Y, scheduler=cluster.address, out="x.npy" if "folder" in fault else None)
    np.testing.assert_array_equal(found.x, local.x)


@pytest.mark.parametrize(
    "terms", [{"ridge": "auto", "upper": 0.4}, {"loss": "poisson", "k": 2}, {"free": [0], "prune": True}]
)
def test_gaps_weights_and_terms_reach_the_workers(cluster, terms):
    cluster.resize(1)
    rng = np.random.default_rng(0)
    A, (Y, weights) = rng.random((12, 4)), rng.random((2, 2, 2, 12))
    Y[0, 1, 3] = np.nan
    options = terms | {"weights": weights, "missing": "ignore"}
    local, remote = (
        unrolled.solve(A, Y, scheduler=address, **options) for address in (None, cluster.address)
    )
    for name in ("x", "residual_norm", "status", "ridge"):
        np.testing.assert_array_equal(getattr(remote, name), getattr(local, name))


def test_a_joint_answer_is_the_same_on_a_cluster(cluster):
    cluster.resize(1)
    A = library()
    Y = scene(A, 30, count=3000)[1]
    Y[2000] = A[:, 45]
    local, remote = (unrolled.solve(A, Y, joint=True, scheduler=each) for each in (None, cluster.address))
    np.testing.assert_array_equal(remote.x, local.x)
    assert remote.atoms.tolist() == local.atoms.tolist()


def test_uncertainty_refits_on_the_cluster_and_gives_the_same_bands(cluster, monkeypatch):
    cluster.resize(1)
    rng = np.random.default_rng(0)
    A = rng.random((12, 4))
    Y = rng.random((3, 4)) @ A.T + 0.05 * rng.standard_normal((3, 12))
    local = unrolled.uncertainty(A, Y, refits=40)
    monkeypatch.delattr(blocks, "for_blocks")
    remote = unrolled.uncertainty(A, Y, refits=40, scheduler=cluster.address)
    assert (local.high > local.low).all()
    for name in ("low", "high", "presence"):
        np.testing.assert_allclose(getattr(remote, name), getattr(local, name), atol=1e-12)


def test_the_solve_command_takes_a_scheduler(cluster, base, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cluster.resize(1)
    A, x, y = base
    np.save("A.npy", A)
    np.save("y.npy", y)
    monkeypatch.delattr(blocks, "for_blocks")
    assert main(["solve", "A.npy", "y.npy", "-o", "x.npy", "--scheduler", cluster.address]) == 0
    np.testing.assert_allclose(np.load("x.npy"), x, atol=1e-9)


def test_an_unreachable_scheduler_is_one_line_and_leaves_no_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        assert main(["evaluate", *SWEEP, f"scheduler={address}", f"output_dir={tmp_path / 'a'}"]) == 1
        errors = capsys.readouterr().err
        assert len(errors.splitlines()) == 1, errors
        assert f"No Dask scheduler answered at {address}" in errors and not (tmp_path / "a").exists()
        assert main(["evaluate", *SWEEP, f"scheduler={address}", "workers=2"]) == 2


@pytest.mark.parametrize("address", ["", "threads", 8786, True])
def test_a_scheduler_must_be_an_address(base, address):
    with pytest.raises(ValueError, match="must be an address"):
        unrolled.solve(base[0], base[2], scheduler=address)


def test_a_missing_extra_is_named(base, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    for name in ("unrolled.parallel.cluster", "unrolled.solvers.remote"):
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ImportError, match=r"\[cluster\]"):
        unrolled.solve(base[0], base[2], scheduler="")
