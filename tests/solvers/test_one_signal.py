"""One small signal skips the handling of batches, and must get the result that a batch of one gets."""

import numpy as np
import pytest

from unrolled import InputError, Solver, solve
from unrolled.solvers import solver as solver_module

M, N = 24, 6
_rng = np.random.default_rng(0)
WEIGHTS, SOME_ZERO = 0.5 + _rng.random(M), np.arange(M) % 5 * 1.0
SHARED = [
    {},
    {"weights": SOME_ZERO},
    {"sum_to_one": True},
    {"upper": 0.4},
    {"free": [1]},
    {"free": [1, 2], "upper": 0.3, "sum_to_one": True, "ridge": 0.1},
    {"smooth": 0.5, "weights": WEIGHTS},
    {"k": 2},
    {"k": 3, "weights": WEIGHTS},
    {"k": 3, "sum_to_one": True},
    {"method": "nnls", "k": 4},
    {"tol": 1e-3},
]
OWN = [
    {},
    {"weights": 1e3 * WEIGHTS},
    {"weights": SOME_ZERO, "background": 0.01},
    {"missing": "ignore", "background": WEIGHTS / 100},
    {"noise": 0.06},
    {"x0": np.arange(N) % 2 * 1.0},
]


def signals(kind, seed):
    rng = np.random.default_rng(seed)
    A = {
        "even": rng.random((M, N)),
        "uneven": rng.standard_normal((M, N)) * np.geomspace(1e-2, 1e2, N),
        "alike": np.exp(-np.linspace(0, 1, M)[:, None] / np.geomspace(0.1, 1, N)),
        "single": rng.random((M, N), np.float32),
    }[kind]
    y = A @ rng.permuted([0.5, 0.3, 0.2, 0, 0, 0])
    Y = [y, y + 0.01 * rng.standard_normal(M), rng.standard_normal(M), -y, 0 * y, 1e9 * y]
    return A, [each.astype(A.dtype) for each in Y]


def assert_same(solver, y, own):
    if "missing" in own:
        y = np.where(np.arange(M) % 7 == 0, np.nan, y)
    one, batch = solver.solve(y, **own), solver.solve(y[None], **own)
    assert (one.status, one.method, one.iterations) == (batch.status[0], batch.method, batch.iterations[0])
    assert (one.x.dtype, one._free) == (batch.x.dtype, batch._free)
    np.testing.assert_array_equal(one.x != 0, batch.x[0] != 0)
    np.testing.assert_allclose(one.x, batch.x[0], rtol=1e-6, atol=1e-9 * np.abs(one.x).max())
    slack = 100 * np.finfo(y.dtype).eps * np.sqrt(np.nansum(y.astype(float) ** 2))
    np.testing.assert_allclose(one.residual_norm, batch.residual_norm[0], rtol=1e-6, atol=slack)


@pytest.mark.parametrize("shared", SHARED, ids=lambda options: "-".join(options))
def test_one_signal_gets_the_result_of_a_batch(shared):
    for seed, kind in enumerate(("even", "uneven", "alike", "single")):
        A, Y = signals(kind, seed)
        solver = Solver(A, **shared)
        for place, own in enumerate(OWN):
            for y in Y if not own else (Y[1], Y[(seed + place) % len(Y)]):
                assert_same(solver, y, own)


@pytest.mark.parametrize(
    ("shared", "own"), [*((each, {}) for each in SHARED[:9]), *(({}, each) for each in OWN)]
)
def test_an_ordinary_signal_skips_the_driver(shared, own, monkeypatch):
    A, Y = signals("even", 0)
    monkeypatch.delattr(solver_module, "answer_all")
    assert Solver(A, **shared).solve(Y[1], **own).converged


@pytest.mark.parametrize(
    "own",
    [
        {"weights": -WEIGHTS},
        {"weights": WEIGHTS * np.nan},
        {"noise": -1.0},
        {"background": np.inf},
        {"x0": np.ones(2)},
    ],
)
def test_bad_arguments_are_still_refused(own):
    A, Y = signals("even", 0)
    with pytest.raises(InputError):
        Solver(A).solve(Y[1], **own)


def test_gaps_that_tie_two_atoms_are_noticed():
    A = np.array([[1.0, 2], [2, 4], [3, 6], [1, 0]])
    with pytest.warns(RuntimeWarning, match="tie"):
        x = solve(A, np.array([1, 2, 3.1, np.nan]), missing="ignore").x
    assert x[0] == 0
