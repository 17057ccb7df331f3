"""What holds for every option because a call takes one way: weights, gaps, labels, copies and losses."""

import ast
import gc
import pickle
import runpy
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import unrolled
from tests.solvers.matrices import planted
from tests.solvers.test_joint import library, scene
from unrolled import Solver, solve
from unrolled.losses import LOSSES
from unrolled.operators import _forms, as_operator

pytestmark = pytest.mark.usefixtures("compiled")

OPTIONS = [
    {},
    {"k": 3},
    {"prune": True},
    {"noise": 3.0},
    {"k": 4, "keep": [0]},
    {"sum_to_one": True},
    {"sum_to_one": True, "k": 3},
    {"upper": 0.4},
    {"upper": 0.4, "k": 4},
    {"free": [0]},
    {"ridge": 30.0},
    {"smooth": 30.0, "k": 3},
    {"ridge": "auto"},
    {"loss": "l1"},
    {"loss": "l1", "upper": 0.4},
    {"loss": "poisson"},
    {"loss": "poisson", "k": 3},
    {"method": "ndrtp", "k": 3},
    {"method": "nnomp", "k": 3},
    {"method": "vamp"},
]
every_option = pytest.mark.parametrize("options", OPTIONS, ids=str)
tall_and_wide = pytest.mark.parametrize("n", [7, 45])


def mixtures(n):
    rng = np.random.default_rng(n)
    A, X = 100 * rng.random((32, n)) ** 3, planted(np.ones((1, n)), 3, 3, 0, rng)[0]
    X /= X.sum(axis=1, keepdims=True)
    return A, np.abs(X @ A.T + 0.4 * rng.standard_normal((3, 32))), rng


def assert_same(result, alone):
    assert_allclose(result.x, [each.x for each in alone], atol=1e-6)
    assert list(result.status) == [each.status for each in alone]


@every_option
@tall_and_wide
@pytest.mark.parametrize("shape", [(32,), (3, 32)])
def test_weights_equal_whitening(options, n, shape):
    A, Y, rng = mixtures(n)
    weights = rng.uniform(0.2, 5, shape)
    factors = np.broadcast_to(weights ** (1 if "loss" in options else 0.5), Y.shape)
    alone = [solve(A * each[:, None], y * each, **options) for y, each in zip(Y, factors, strict=True)]
    assert_same(solve(A, Y, weights=weights, **options), alone)


@every_option
@tall_and_wide
def test_gaps_and_weights_of_zero_equal_deleted_rows(options, n):
    A, Y, rng = mixtures(n)
    is_used = rng.random(Y.shape) > 0.15
    alone = [solve(A[used], y[used], **options) for y, used in zip(Y, is_used, strict=True)]
    for result in (
        solve(A, np.where(is_used, Y, np.nan), missing="ignore", **options),
        solve(A, np.where(is_used, Y, -9999), weights=is_used, **options),
    ):
        assert_same(result, alone)
        assert_allclose(result.residual_norm, [each.residual_norm for each in alone], rtol=1e-5, atol=1e-9)
    shared = solve(A, np.where(is_used[0], Y[0], -9999), weights=is_used[0], **options)
    assert shared.residual_norm == pytest.approx(alone[0].residual_norm)


@pytest.mark.parametrize("is_shared", [True, False])
def test_joint_finds_an_odd_signal_by_its_weighted_residual(is_shared):
    rng = np.random.default_rng(0)
    A, X, sigma = rng.random((50, 200)), np.zeros((2000, 200)), np.where(np.arange(50) < 3, 2, 0.02)
    X[:, :4] = rng.dirichlet(np.ones(4), 2000)
    X[9] /= 2
    X[9, 100] = 0.5
    Y = X @ A.T + sigma * rng.standard_normal((2000, 50))
    weights = sigma**-2 if is_shared else np.tile(sigma**-2, (2000, 1))
    result = solve(A, Y, joint=True, sum_to_one=True, weights=weights)
    assert result.x[9, 100] == pytest.approx(0.5, abs=0.03)
    assert_allclose(result.x, solve(A / sigma[:, None], Y / sigma, joint=True, sum_to_one=True).x, atol=1e-7)


def test_joint_keeps_the_sum_where_k_of_the_shared_atoms_cannot_make_it_up():
    A, upper = library(), np.ones(60)
    upper[[7, 21, 22, 40, 53]] = 0.4
    with pytest.warns(RuntimeWarning, match="share"):
        result = solve(A, scene(A, 40, count=60)[1], 2, joint=True, sum_to_one=True, upper=upper)
    assert_allclose(result.x.sum(axis=1), 1)


def test_joint_refuses_counts_on_a_known_background():
    with pytest.raises(unrolled.InputError, match="compares A x alone"):
        solve(np.eye(4), np.ones((5, 4)), loss="poisson", background=0.5, joint=True)


def test_joint_answers_signals_that_the_free_atoms_explain():
    A, levels = np.c_[library(), np.ones(100)], np.linspace(-1, 2, 40)
    with pytest.warns(RuntimeWarning, match="share"):
        result = solve(A, np.outer(levels, np.ones(100)), joint=True, free=[60])
    assert_allclose(result.x, np.outer(levels, np.arange(61) == 60), atol=1e-12)


def test_one_small_signal_gets_the_names_of_the_atoms():
    A = pd.DataFrame({"liver": [1.0, 0, 1], "brain": [1.0, 1, 0]})
    assert list(solve(A, np.array([3.0, 1, 2.5])).atom_names) == ["liver", "brain"]


class Counted(sparse.linalg.LinearOperator):
    def __init__(self, A):
        super().__init__(float, A.shape)
        self.A, self.widest = A, 0

    def _matmat(self, X):
        self.widest = max(self.widest, X.shape[1])
        return self.A @ X

    def _rmatmat(self, R):
        return self.A.T @ R


@pytest.mark.parametrize("small", [0, 2**21])
def test_an_operator_pickles_and_is_applied_to_batches(base, small, monkeypatch):
    monkeypatch.setattr(_forms, "_SMALL", small)
    A, x = base[0], np.arange(20.0)
    operator = Counted(A[:, :20])
    solver = pickle.loads(pickle.dumps(Solver(operator)))
    assert operator.widest == 20
    assert_allclose(solver.solve(A[:, :20] @ x).x, x, atol=1e-8)


def test_an_operator_that_expects_flat_vectors_gets_them(base):
    A, x, y = base
    weights = np.linspace(1, 2, 60)
    operator = sparse.linalg.LinearOperator(A.shape, lambda x: A @ (weights * x), lambda r: weights * (r @ A))
    assert_allclose(solve(operator, y).x, x / weights, atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array, sparse.linalg.aslinearoperator])
def test_every_form_of_a_gives_the_same_products(base, form, monkeypatch):
    monkeypatch.setattr(_forms, "_SMALL", 0)
    A, rng = base[0], np.random.default_rng(0)
    operator, X, R = as_operator(form(A)).unit, rng.random((3, 60)), rng.random((3, 30))
    assert_allclose(operator.forward(X), X @ A.T, atol=1e-12)
    assert_allclose(operator.adjoint(R), R @ A, atol=1e-12)
    assert_allclose(operator.on_atoms(np.array([3, 9])).array, A[:, [3, 9]], atol=1e-12)
    assert_allclose(
        operator.newton(R, 0.3), np.linalg.solve(A.T @ A + 0.3 * np.eye(60), A.T @ R.T).T, atol=1e-5
    )


@pytest.mark.parametrize("kind", [np.array, pd.DataFrame])
def test_a_solver_is_not_changed_with_the_arrays_that_it_was_given(base, kind):
    A, x, y = base
    given, upper = kind(A.copy()), np.full(60, 3.0)
    solver = Solver(given, upper=upper)
    given *= 2
    upper[:] = 0.1
    for each in (solver, pickle.loads(pickle.dumps(solver))):
        assert_allclose(each.solve(y).x, x, atol=1e-9)
        assert_allclose(each.solve(y, weights=np.linspace(1, 2, 30)).x, x, atol=1e-9)


def test_a_pickled_solver_names_no_private_class(base):
    solver = Solver(base[0], 4, upper=2.0, free=[0])
    solver.solve(base[2], missing="ignore")
    assert pickle.dumps(solver).count(b"unrolled.") == 1


@pytest.mark.parametrize("options", [{}, {"k": 4, "sum_to_one": True}, {"free": [0]}, {"ridge": "auto"}])
def test_a_call_leaves_no_matrix_to_the_garbage_collector(base, options):
    A = base[0].copy()
    alive = weakref.ref(A)
    gc.disable()
    try:
        solve(A, base[2] + 0.01, **options)
        del A
        assert alive() is None
    finally:
        gc.enable()


def test_only_the_verdict_and_the_input_check_make_a_status():
    package, makers = Path(unrolled.__file__).parent, set()
    for path in set(package.rglob("*.py")) - set(package.glob("classic/*.py")):
        tree = ast.parse(path.read_text())
        # A status that is compared with, or looked up, is not being given.
        reads = [node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.Set)]
        reads += [key for node in ast.walk(tree) if isinstance(node, ast.Dict) for key in node.keys if key]
        read = {inner for node in reads for inner in ast.walk(node)}
        for node in set(ast.walk(tree)) - read:
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "Status":
                makers.add(path.relative_to(package).as_posix())
    assert makers == {"solvers/judge.py", "core/batch.py"}


@pytest.fixture
def lopsided():
    runpy.run_path(str(Path(__file__).parents[1] / "toys" / "my_loss.py"))
    yield "lopsided"
    del LOSSES["lopsided"]


def lopsided_optimum(A, y, weights, upper):
    def loss(x):
        excess = A @ x - y
        factors = weights * np.where(excess > 0, 4, 1)
        return factors @ excess**2, 2 * (factors * excess) @ A

    settings = {"ftol": 1e-15, "gtol": 1e-10}
    found = optimize.minimize(
        loss, np.zeros(A.shape[1]), jac=True, bounds=[(0, upper)] * A.shape[1], options=settings
    )
    return found.fun, found.x


def test_a_loss_of_one_file_works_with_k_bounds_and_weights(lopsided):
    A, Y, rng = mixtures(7)
    weights, pairs = rng.uniform(0.2, 5, Y.shape), np.transpose(np.triu_indices(7, 1))
    whole, two = (solve(A, Y, k, loss=lopsided, weights=weights, upper=0.45) for k in (None, 2))
    for row, (y, w) in enumerate(zip(Y, weights, strict=True)):
        assert_allclose(whole.x[row], lopsided_optimum(A, y, w, 0.45)[1], atol=1e-6)
        best = min(pairs, key=lambda pair: lopsided_optimum(A[:, pair], y, w, 0.45)[0])
        assert_array_equal(np.flatnonzero(two.x[row]), best)
    assert whole.converged.all() and two.converged.all()
    assert np.abs(whole.x - solve(A, Y, weights=weights, upper=0.45).x).max() > 1e-3


def test_a_loss_of_one_file_works_with_joint_and_uncertainty(lopsided):
    A = library()
    X, Y = scene(A, 40, count=300)
    result = solve(A, Y, loss=lopsided, joint=True)
    assert_array_equal(result.atoms, np.flatnonzero(X[0]))
    narrow = A[:, result.atoms]
    assert_allclose(result.x[0, result.atoms], lopsided_optimum(narrow, Y[0], 1, None)[1], atol=1e-5)
    bands, truth = unrolled.uncertainty(narrow, Y[:20], loss=lopsided), X[:20, result.atoms]
    assert np.mean((bands.low <= truth) & (truth <= bands.high)) > 0.85
    assert np.median(bands.high - bands.low) < 0.1
