"""The cheap ways round what an option could cost, against SciPy and planted signals. Nothing is timed."""

import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear

from unrolled import solve
from unrolled.solvers.convex import deviations, squares


def matrix(kind, m, n, rng):
    return {
        "gaussian": rng.standard_normal((m, n)),
        "binary": 1.0 * (rng.random((m, n)) < 0.4),
        "decays": np.exp(-np.linspace(0, 1, m)[:, None] / np.geomspace(0.05, 2, n)),
    }[kind]


def planted(n, k, rng):
    return rng.permuted(np.pad(rng.dirichlet(np.full(k, 5)), (0, n - k)))


def least_deviation(A, y, upper=None, free=(), sum_to_one=False):
    (m, n), bounds = A.shape, [(None if j in free else 0, upper) for j in range(A.shape[1])]
    rows, targets = np.hstack([A, np.eye(m), -np.eye(m)]), y
    if sum_to_one:
        rows, targets = np.vstack([rows, np.pad(~np.isin(range(n), free), (0, 2 * m))]), np.append(y, 1)
    cost = np.pad(np.ones(2 * m), (n, 0))
    return linprog(cost, A_eq=rows, b_eq=targets, bounds=bounds + [(0, None)] * 2 * m).fun


@pytest.mark.parametrize("kind", ["gaussian", "binary", "decays"])
@pytest.mark.parametrize("shape", [(60, 6), (12, 30)])
@pytest.mark.parametrize("is_ours", [True, False])
def test_the_simplex_method_and_its_reserve_reach_the_least_deviation(kind, shape, is_ours, monkeypatch):
    if is_ours:
        monkeypatch.delattr(deviations, "by_highs")
    else:
        monkeypatch.setattr(deviations, "by_simplex", lambda *given: (given[5], 0, False))
    rng = np.random.default_rng(0)
    A = matrix(kind, *shape, rng)
    exact = A @ planted(shape[1], 3, rng) + 50 * (np.arange(len(A)) < 2)
    Y = np.array([exact, exact + 0.01 * rng.standard_normal(len(A)), np.round(3 * exact), 0 * exact])
    for options in (
        {},
        {"upper": 0.3},
        {"sum_to_one": True},
        {"free": [0], "sum_to_one": True, "upper": 0.25},
    ):
        result = solve(A, Y, loss="l1", prune=False, **options)
        least = [least_deviation(A, y, **options) for y in Y]
        np.testing.assert_allclose(np.abs(Y - result.x @ A.T).sum(axis=1), least, rtol=1e-7, atol=1e-7)
        assert result.converged.all()


def test_a_tall_l1_fit_takes_about_as_many_steps_as_it_has_atoms():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((5000, 10))
    y = A @ planted(10, 6, rng) + rng.standard_normal(5000)
    result = solve(A, y, loss="l1")
    dual = linprog(-y, A.T, np.zeros(10), bounds=(-1, 1))
    np.testing.assert_allclose(result.x, -dual.ineqlin.marginals, atol=1e-7)
    assert result.converged
    assert result.iterations < 100


@pytest.mark.parametrize("kind", ["gaussian", "binary", "decays"])
def test_small_bounded_fits_need_only_nnls(kind, monkeypatch):
    monkeypatch.delattr(squares, "by_orthogonal_steps")
    rng = np.random.default_rng(0)
    A = matrix(kind, 30, 7, rng)
    Y = np.array([A @ planted(7, 3, rng) + 0.01 * rng.standard_normal(30) for _ in range(6)])
    lower = np.where(np.arange(7) == 2, -np.inf, 0)
    for y, x in zip(Y, solve(A, Y, upper=0.3, free=[2]).x, strict=True):
        np.testing.assert_allclose(x, lsq_linear(A, y, (lower, 0.3), "bvls", tol=1e-14).x, atol=1e-7)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_message_passing_serves_a_sum_of_one(noise):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((100, 300)), planted(300, 6, rng)
    result = solve(A, A @ x + noise * rng.standard_normal(100), sum_to_one=True)
    np.testing.assert_allclose(result.x, x, atol=1e-10 + noise)
    assert (result.method, result.converged, result.x.sum()) == ("amp", True, pytest.approx(1, abs=1e-12))


def test_a_bound_that_the_true_x_breaks_starts_no_further_method():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((100, 300)), planted(300, 6, rng)
    upper = 0.7 * x.max()
    result = solve(A, A @ x, upper=upper)
    assert (result.method, result.status) == ("amp+exchange", "stalled")
    np.testing.assert_allclose(result.x[x > 0], lsq_linear(A[:, x > 0], A @ x, (0, upper), "bvls").x)


def test_a_copy_of_an_atom_takes_what_its_bound_leaves():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((100, 300))
    A[:, 1] = A[:, 0]
    result = solve(A, A[:, [0, 5, 9]] @ [1.5, 0.5, 0.7], upper=1)
    assert result.x[:2].sum() == pytest.approx(1.5)
    assert result.residual_norm < 1e-9


def test_no_subsets_are_searched_where_message_passing_found_nothing():
    rng = np.random.default_rng(0)
    result = solve(rng.standard_normal((100, 300)), rng.standard_normal(100))
    assert (result.method, result.status) == ("amp+vamp+nnls", "not_sparse")


@pytest.mark.parametrize("options", [{"k": 4}, {"prune": True}, {"prune": True, "keep": [1]}])
def test_a_proof_in_place_of_the_walk_finds_the_same_atoms(options, monkeypatch):
    rng = np.random.default_rng(0)
    A = rng.random((40, 36))
    X = np.array([planted(36, 4, rng) for _ in range(6)])
    Y = X @ A.T + np.geomspace(1e-3, 0.1, 6)[:, None] * rng.standard_normal((6, 40))
    results = []
    for setting in ("never", "always"):
        monkeypatch.setenv("UNROLLED_COMPILE", setting)
        results.append(solve(A, Y, **options))
    np.testing.assert_allclose(results[0].x, results[1].x, atol=1e-9)
    np.testing.assert_array_equal(results[0].status, results[1].status)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_l1_meets_a_sum_whatever_the_sizes_of_y_and_the_atoms(scale):
    rng = np.random.default_rng(0)
    A = rng.random((20, 6))
    y = scale * (A @ planted(6, 3, rng) + 0.02 * rng.standard_normal(20))
    A[:, -1] *= 1e8 if scale == 1 else 1
    result = solve(A, y, loss="l1", sum_to_one=True)
    assert result.converged
    assert np.abs(y - A @ result.x).sum() <= least_deviation(A, y, sum_to_one=True) * (1 + 1e-7)


@pytest.mark.parametrize("upper", [0.2, 0.03, 0.005])
def test_a_wide_fit_with_many_atoms_at_their_bound_is_the_optimum(upper, monkeypatch):
    monkeypatch.delattr(squares, "by_orthogonal_steps")
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, 60))
    y = A @ planted(60, 3, rng)
    result, best = solve(A, y, upper=upper, prune=False), lsq_linear(A, y, (0, upper), "bvls", tol=1e-14).x
    assert result.converged
    assert result.residual_norm == pytest.approx(np.linalg.norm(y - A @ best), abs=1e-9)
