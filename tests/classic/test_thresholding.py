import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from unrolled import classic
from unrolled.classic.pursuit import exact_nnls, gradient_projection_nnls
from unrolled.core.methods import rules_of
from unrolled.core.spectrum import Spectrum, gram_svd


@pytest.mark.parametrize(("method", "stepsize", "eps"), [("ndrt", 2, 0.1), ("ndrtp", 6, 0.5)])
def test_default_iterates_follow_the_published_formulas(base, method, stepsize, eps):
    A, _, y = base
    y = y + 0.3 * np.random.default_rng(1).standard_normal(30)
    x, seen = np.zeros(60), []
    classic.REFERENCES[method](A, y, 9, max_iter=4, tol=0, callback=seen.append)
    assert len(seen) == 4
    for iterate in seen:
        u = np.maximum(x + stepsize * np.linalg.solve(A.T @ A + eps * np.eye(60), A.T @ (y - A @ x)), 0)
        support, x = np.argsort(-u)[:9], np.zeros(60)
        x[support] = u[support] if method == "ndrt" else optimize.nnls(A[:, support], y)[0]
        np.testing.assert_allclose(iterate, x, atol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("shape", [(120, 70), (40, 15), (15, 40)])
def test_exact_pursuit_equals_scipy(form, shape):
    rng = np.random.default_rng(0)
    B = rng.standard_normal(shape)
    for y in rng.standard_normal((4, shape[0])):
        w = exact_nnls(form(B), y)
        assert np.linalg.norm(y - B @ w) == pytest.approx(optimize.nnls(B, y)[1], abs=1e-10)


def test_gradient_projection_approaches_the_exact_pursuit(base):
    A, x, y = base
    np.testing.assert_allclose(
        gradient_projection_nnls(A[:, :8], y), optimize.nnls(A[:, :8], y)[0], atol=1e-5
    )
    np.testing.assert_allclose(classic.ndrtp(A, y, 4, pursuit="gradient_projection").x, x, atol=1e-5)


def test_rules_from_known_singular_values():
    spectrum = Spectrum.from_singular_values((2, 8), np.array([3.0, 1.0]))
    rule = {
        name: rules_of("ndrtp").stepsize(name, spectrum, 1, 1.0) for name in ("theorem", "spectral", "trace")
    }
    assert rule == pytest.approx({"theorem": 2, "spectral": 9, "trace": 2 * 8 / (0.9 + 0.5)})
    assert rules_of("ndrtp").stepsize("paper", Spectrum((600, 2000), np.ones(1), np.ones(1)), 1, 0.5) == 8


def test_the_spectrum_of_an_operator_is_close_to_the_true_one():
    A = np.random.default_rng(0).standard_normal((300, 900))
    estimate, exact = Spectrum.of(aslinearoperator(A)), Spectrum.of(A)
    assert estimate.largest == pytest.approx(exact.largest, rel=1e-3)
    assert estimate.newton_trace(300) == pytest.approx(exact.newton_trace(300), rel=0.05)


@pytest.mark.parametrize("method", [classic.rht, classic.rhtp])
@pytest.mark.parametrize("stepsize", [None, "paper", 0.5, np.array([0.5, 0.4])])
def test_gradient_steps_need_no_singular_values(base, method, stepsize, monkeypatch):
    A, _, y = base
    monkeypatch.delattr(np.linalg, "svd")
    assert method(A, y, 4, stepsize=stepsize, max_iter=3).x.any()


def test_tuned_constants_recover_in_any_units(base):
    A, x, y = base
    np.testing.assert_allclose(classic.ndrt(1e-6 * A, 1e-6 * y, 4, stepsize="tuned").x, x, atol=1e-7)


@pytest.mark.parametrize(("m", "n", "rank"), [(5, 9, 5), (9, 5, 5), (6, 9, 3), (4, 6, 0)])
def test_the_svd_from_the_gram_matrix_is_numpys_without_the_null_directions(m, n, rank):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    U, squares, Vt = gram_svd(A)
    np.testing.assert_allclose(squares[::-1], np.linalg.svd(A, compute_uv=False)[:rank] ** 2)
    np.testing.assert_allclose(U * np.sqrt(squares) @ Vt, A, atol=1e-10)
    np.testing.assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(rank)] * 2, atol=1e-9)
