"""Small work runs as Python and large work compiled, and both give the same answers."""

import ast
import importlib
import inspect
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest

from unrolled import InputError, Solver, cli, solve
from unrolled.kernels import SOURCES, backend, compiler, subsets
from unrolled.kernels.compiler import Kernel, compiled_if_large, is_compiled, kernel
from unrolled.kernels.simd import every, summed, where

SMALL_WORK = """
import sys, numpy as np, unrolled
rng = np.random.default_rng(0)
A, x = rng.standard_normal((100, 300)), rng.random(300) * (rng.random(300) < 0.1)
for method in ("auto", "amp", "vamp", "ndrt", "ndrtp", "nnls", "nnlad"):
    unrolled.solve(A, A @ x, 45, method)
A = np.exp(-np.arange(32)[:, None] / np.geomspace(1, 200, 60))
unrolled.solve(A, A[:, 9] + A[:, 40] + 1e-3 * rng.standard_normal(32), 2)
unrolled.solve(rng.random((600, 3)), rng.random((33, 600)), sum_to_one=True)
assert "numba" not in sys.modules
"""
ALL_KINDS = """
import numpy as np, unrolled
from unrolled.kernels import backend
backend._announce = None  # compiling would call it
rng = np.random.default_rng(1)
for A in (rng.standard_normal((30, 90)), 1 + rng.random((30, 90)), rng.random((30, 4)).astype("f4")):
    Y = np.asfortranarray(A[:, :3].T + 0.01 * rng.standard_normal((3, 30)), A.dtype)
    for options in ({}, {"k": 2, "keep": [0]}, {"sum_to_one": True}, {"loss": "l1"}, {"k": 5}):
        unrolled.solve(A, Y, **options, x0=np.ones(A.shape[1]))
        unrolled.solve(A, Y[0], **options, noise=0.01)
"""


def planted(shape, signals, k, noise):
    rng = np.random.default_rng(0)
    A, X = rng.standard_normal(shape), np.zeros((signals, shape[1]))
    X[:, :k] = 1 + rng.random((signals, k))
    return A, rng.permuted(X, axis=1) @ A.T + noise * rng.standard_normal((signals, shape[0]))


def test_small_work_is_silent_and_does_not_import_numba():
    environment = os.environ | {"UNROLLED_COMPILE": ""}
    run = subprocess.run([sys.executable, "-c", SMALL_WORK], env=environment, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("method", ["auto", "amp", "vamp", "ndrt", "ndrtp", "swap", "nnls", "nnlad"])
def test_python_and_machine_code_agree(method, noise, monkeypatch):
    A, Y = planted((60, 30) if method.startswith("nn") else (60, 100), 3, 4, noise)
    results = []
    for setting in ("never", "always"):
        monkeypatch.setenv("UNROLLED_COMPILE", setting)
        results.append(solve(A, Y, 4, method))
    np.testing.assert_allclose(results[0].x, results[1].x, atol=1e-7)
    np.testing.assert_array_equal(results[0].status, results[1].status)


@pytest.mark.parametrize("options", [{}, {"k": 4}, {"k": 4, "keep": [7]}])
def test_the_subset_search_takes_the_same_walk_in_python(options, monkeypatch):
    A = np.exp(-np.arange(32)[:, None] / np.geomspace(1, 200, 60))
    y = A[:, [9, 25, 50]].sum(axis=1) + 1e-3 * np.random.default_rng(0).standard_normal(32)
    results = []
    for setting in ("never", "always"):
        monkeypatch.setenv("UNROLLED_COMPILE", setting)
        results.append(solve(A, y, **options))
    np.testing.assert_allclose(results[0].x, results[1].x, atol=1e-7)
    assert results[0].status == results[1].status


@pytest.mark.parametrize("count", [20, 1200])
def test_a_batch_agrees_with_one_signal_at_a_time_across_the_switch(count, monkeypatch):
    monkeypatch.setattr(compiler, "_SECONDS_IN_PYTHON", 0.01)
    A, Y = planted((32, 8), count, 5, np.arange(count)[:, None] % 2)
    A[:, 3], Y[0] = 0, 0
    solver = Solver(A * np.geomspace(1e-9, 1e9, 8))
    batch = solver.solve(Y)
    for row in range(20):
        one = solver.solve(Y[row])
        np.testing.assert_allclose(one.x, batch.x[row], rtol=1e-9)
        assert one.residual_norm == pytest.approx(batch.residual_norm[row], abs=1e-12)
        assert (one.status, one.method) == (batch.status[row], batch.method) or row == 0


def test_the_size_decides_and_large_work_stays_large(monkeypatch):
    monkeypatch.delenv("UNROLLED_COMPILE", raising=False)
    with compiled_if_large(1e-3):
        assert not is_compiled()
        with compiled_if_large(100), compiled_if_large(1e-3):
            assert is_compiled()
        assert not is_compiled()
    monkeypatch.setenv("UNROLLED_COMPILE", "yes")
    with pytest.raises(InputError, match="auto, always, never"):
        solve(np.eye(2), np.ones((2, 2)))


@kernel
def _negative_energy(values):
    energy = 0.0
    for j in every(len(values)):
        energy += summed(where(values[j] < 0, values[j] ** 2, 0.0))
    return energy


def test_compiling_is_announced_once_and_loops_mean_the_same_in_python(capsys):
    backend._announce.cache_clear()
    values = np.array([-1, 2, -3])
    assert _negative_energy.in_python(values) == 10
    assert not capsys.readouterr().err
    assert _negative_energy(values) == _negative_energy(values * 1.0) == 10
    output = capsys.readouterr()
    assert (output.out, output.err.count("compiling")) == ("", 1)


def test_the_sparse_iteration_is_the_same_in_python(monkeypatch):
    A, Y = planted((12, 20), 2, 3, 0.1)
    results = []
    for setting in ("never", "always"):
        monkeypatch.setenv("UNROLLED_COMPILE", setting)
        results.append(solve(A, Y, method="nnlad", max_iter=20).x)
    assert results[0].any()
    np.testing.assert_allclose(*results, atol=1e-4)


def test_the_command_leaves_nothing_to_compile(capsys):
    assert cli.main(["compile"]) == 0
    assert "ready" in capsys.readouterr().out
    environment = os.environ | {"UNROLLED_COMPILE": "always"}
    run = subprocess.run([sys.executable, "-c", ALL_KINDS], env=environment, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


def test_no_kernel_calls_blas_whose_integers_may_have_either_width():
    calls_blas = re.compile(r"\bnp\.(dot|matmul|linalg)\b|cython_(blas|lapack)| @ ")
    modules = [importlib.import_module(name) for name in SOURCES if not name.endswith("__init__")]
    kernels = {each for module in modules for each in vars(module).values() if isinstance(each, Kernel)}
    assert len(kernels) > 20
    for each in kernels:
        source = ast.parse(inspect.getsource(each.source)).body[0]
        code = source.body[1:] if ast.get_docstring(source) else source.body
        assert not calls_blas.search("\n".join(map(ast.unparse, code))), each.__name__


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer's signal")
def test_ctrl_c_in_a_kernel_that_returns_an_array_is_a_keyboard_interrupt(compiled):
    atoms = np.random.default_rng(0).standard_normal((300, 400)) / 20
    subsets.eliminate(atoms, atoms[0], np.arange(300), np.arange(0), 1e-11)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.01)
            for _ in range(1000):
                subsets.eliminate(atoms, atoms[0], np.arange(300), np.arange(0), 1e-11)
    finally:
        signal.signal(signal.SIGALRM, before)


def test_work_that_proves_long_starts_again_compiled(monkeypatch):
    def work(calls):
        for _ in range(calls):
            compiler.count_work(calls=1000)
        return is_compiled()

    monkeypatch.delenv("UNROLLED_COMPILE", raising=False)
    assert [compiler.attempted(lambda n=n: work(n), compiled=False) for n in (10, 1000)] == [False, True]
    monkeypatch.setenv("UNROLLED_COMPILE", "never")
    assert not compiler.attempted(lambda: work(1000), compiled=False)
