import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numba.core.registry import cpu_target
from scipy import optimize

from unrolled.kernels import dictionary as dictionary_module
from unrolled.kernels import intrinsics, pivoting, simd, vectors
from unrolled.kernels.compiler import kernel
from unrolled.kernels.dictionary import Dictionary
from unrolled.kernels.rounded import _LARGEST_WEIGHT, ONE, Rounded
from unrolled.kernels.selection import largest_mask

pytestmark = pytest.mark.usefixtures("both_ways")


def unit_rows(Y):
    return Y / np.linalg.norm(Y, axis=1, keepdims=True)


@settings(
    deadline=None,
    derandomize=True,
    database=None,
    max_examples=200,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.lists(st.floats(width=32, allow_nan=False) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=40),
    st.integers(0, 45),
    st.sampled_from([np.float32, np.float64]),
)
def test_selection_equals_a_stable_sort(values, k, dtype):
    scores = np.array([values], dtype)
    expected = np.sort(np.argsort(-np.maximum(scores[0], 0), kind="stable")[:k])
    np.testing.assert_array_equal(np.flatnonzero(largest_mask(scores, k)), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("with_gram", [True, False])
@pytest.mark.parametrize("width", [0, 1, 15, 60, 83])
def test_pursuit_equals_scipy_on_the_same_support(dtype, with_gram, width):
    rng = np.random.default_rng(width)
    dictionary = Dictionary(rng.standard_normal((40, 90)))
    if with_gram:
        dictionary.gram(dtype)
    Y, scores = unit_rows(rng.standard_normal((20, 40))), rng.random((20, 90)).astype(dtype)
    X, R = dictionary.pursue(Y, scores, width, dtype)
    np.testing.assert_allclose(R, Y - X @ dictionary.atoms, atol=1e-12)
    for y, r, x, score in zip(Y, R, X, scores, strict=True):
        support = np.argsort(-score)[:width]
        assert set(np.flatnonzero(x)) <= set(support)
        expected = optimize.nnls(dictionary.atoms[support].T, y)[1] if width else 1
        assert np.linalg.norm(r) == pytest.approx(expected, abs=1e-11)


def test_an_exact_fit_on_look_alikes_is_refined_to_its_last_digits():
    rng = np.random.default_rng(0)
    dictionary = Dictionary(1 + 0.003 * rng.standard_normal((40, 30)))
    X = rng.permuted(np.pad(1 + rng.random((200, 4)), ((0, 0), (0, 26))), axis=1)
    X /= np.linalg.norm(X @ dictionary.atoms, axis=1, keepdims=True)
    found = dictionary.nnls(X @ dictionary.atoms)[0]
    np.testing.assert_allclose(found, X, atol=2e-12, rtol=0)


@pytest.mark.parametrize("condition", [1, 1e3, 1e6, 1e9, 1e14])
@pytest.mark.parametrize("shape", [(30, 12), (25, 60)])
@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("largest_gram", [0, 1000])
def test_nnls_meets_the_kkt_conditions_however_bad_the_matrix(
    condition, shape, noise, largest_gram, monkeypatch
):
    monkeypatch.setattr(dictionary_module, "_LARGEST_GRAM", largest_gram)
    rng = np.random.default_rng(0)
    U, _, Vt = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    dictionary = Dictionary(U * np.geomspace(1, 1 / condition, min(shape)) @ Vt)
    A = dictionary.atoms.T
    Y = unit_rows(rng.random((15, shape[1])) ** 8 @ A.T + noise * rng.standard_normal((15, shape[0])))
    X, R, _ = dictionary.nnls(Y)
    gradient, size = (Y - X @ A.T) @ A, 1 + X.sum(axis=1, keepdims=True)
    assert (X >= 0).all()
    assert (np.where(X > 0, np.abs(gradient), gradient) < 1e-11 * size).all()
    expected = [optimize.nnls(A, y, maxiter=9999)[1] for y in Y]
    assert (np.linalg.norm(R, axis=1) <= expected + 1e-7 * size[:, 0]).all()


def in_step(atoms, gram, Y):
    return pivoting.in_step(atoms[None], gram[None], Y)


def check_pivoting(A, solve):
    """Whatever pivoting vouches for fits as well as SciPy. Returns the share of such signals."""
    rng, dictionary = np.random.default_rng(1), Dictionary(A)
    X = rng.random((90, dictionary.n)) * (rng.random((90, dictionary.n)) < 0.6)
    X[:, 0] += 0.1
    Y = X @ dictionary.atoms + np.repeat([0, 1e-4, 1], 30)[:, None] * rng.standard_normal((90, len(A)))
    Y = unit_rows(Y)
    X, R, is_optimal = solve(dictionary.atoms, dictionary.gram(np.float64), Y)
    least = [optimize.nnls(dictionary.atoms.T, y)[1] for y in Y[is_optimal]]
    np.testing.assert_allclose(np.linalg.norm(R[is_optimal], axis=1), least, atol=1e-12, rtol=0)
    np.testing.assert_allclose(R, Y - X @ dictionary.atoms, atol=1e-6)
    assert (X[is_optimal] >= 0).all()
    return is_optimal.mean()


@pytest.mark.parametrize("shape", [(32, 8), (5, 1), (21, 9)])
@pytest.mark.parametrize(
    "solve",
    [
        in_step,
        lambda atoms, gram, Y: pivoting.Table(atoms, gram).solve(Y),
    ],
    ids=["in step", "table"],
)
def test_pivoting_solves_easy_matrices_and_vouches_for_no_wrong_answer(shape, solve):
    A = np.random.default_rng(0).random(shape)
    assert check_pivoting(A, solve) == 1
    for distance in (1e-2, 1e-6, 1e-9, 0):
        B = np.column_stack([A, A[:, 0] + distance * A[::-1, 0]])
        is_apt = pivoting.are_apart(Dictionary(B).gram(np.float64))
        assert is_apt == (distance > 1e-4)
        assert (check_pivoting(B, solve if is_apt else in_step) > 0.5) == is_apt


@pytest.fixture(params=[64, 32, 16], ids=["AVX-512", "AVX2", "portable"])
def any_processor(request, monkeypatch):
    if request.param > intrinsics._register_bytes(cpu_target.target_context):
        pytest.skip("this processor lacks these instructions")
    monkeypatch.setattr(intrinsics, "_register_bytes", lambda context: request.param)


def test_integers_multiply_exactly(any_processor):
    @kernel
    def products(target, rows, which, weights, tile, panels):
        simd.subtract_integer_rows(target, np.float32(0.5), rows, which, weights, 1)
        simd.integer_tile(tile, rows, 3, panels, 1)

    rng = np.random.default_rng(0)
    rows, which = rng.integers(-ONE, ONE, (20, 96), np.int16), rng.integers(0, 20, 9)
    rows[:, 0], weights = ONE, _LARGEST_WEIGHT - np.arange(9, dtype=np.int16)
    target, tile = np.zeros(96, np.float32), np.zeros((8, 32), np.int32)
    panels = rng.integers(-500, 500, (2, 48, 32, 2), np.int16)
    products(target, rows, which, weights, tile, panels)
    exact = weights[1:].astype(np.int64) @ rows[which[1:]]
    np.testing.assert_array_equal(target, -0.5 * exact.astype(np.float32))
    np.testing.assert_array_equal(
        tile, np.einsum("sip,ijp->sj", rows[3:11].reshape(8, 48, 2), panels[1], dtype=int)
    )


def test_sums_of_any_length_touch_nothing_beyond_it(any_processor):
    @kernel
    def sums(target, rows, size):
        simd.subtract_multiples(target, (2.0, -3.0), (rows[0], rows[1]), size)
        return simd.dots((rows[0], rows[1]), target, size) + simd.dots((rows[2],), target, size)

    for size in range(35):
        given = np.random.default_rng(size).integers(-9, 9, (4, size))
        padded = np.pad(given.astype(float), ((0, 0), (0, 20)), constant_values=np.nan)
        target, expected = np.nan_to_num(padded[3], nan=7), given[3] - 2 * given[0] + 3 * given[1]
        np.testing.assert_array_equal(sums(target, padded.astype(np.float32), size), given[:3] @ expected)
        np.testing.assert_array_equal(target, np.append(expected, [7] * 20))


@pytest.mark.parametrize("shape", [(1, 1), (7, 17), (64, 300)])
def test_rounded_products_have_four_digits_even_at_their_largest(shape):
    rng = np.random.default_rng(0)
    dictionary = Dictionary(np.column_stack([np.eye(shape[0], 1), rng.standard_normal(shape)]))
    atoms, rounded = dictionary.atoms, Rounded(dictionary.atoms, dictionary.gram(np.float32), threads=2)
    Y = np.vstack([atoms[:2], -atoms[:2], unit_rows(rng.standard_normal((3, shape[0])))])
    np.testing.assert_allclose(rounded.correlations(Y), Y @ atoms.T, atol=1e-4)
    np.testing.assert_allclose(rounded.gram[:, : len(atoms)] / ONE, atoms @ atoms.T, atol=1e-4)
    assert not rounded.gram[:, len(atoms) :].any()


@pytest.mark.parametrize("n", [0, 5, 64, 200])
@pytest.mark.parametrize("dtype", [np.float32, np.int32, np.int64])
def test_listing_finds_every_value_above_the_level(n, dtype):
    values, out = np.random.default_rng(n).integers(-3, 4, n).astype(dtype), np.empty(n + 1, np.int64)
    for level in map(dtype, (-4, 0, 3)):
        count = vectors.list_above(values, level, out)
        np.testing.assert_array_equal(out[:count], np.flatnonzero(values > level))


def test_projections_equal_least_squares(any_processor):
    @kernel
    def project(out, gram, b, support, V, z):
        simd.project(out, gram, b, support, V, z)

    for n in (3, 9, 75):
        rng = np.random.default_rng(n)
        A, y, support, out = rng.random((8, n)), rng.random(8), np.array([2, 0]), np.zeros((5, 80))
        Q, R = np.linalg.qr(A[:, support])
        project(out, A.T @ A, y @ A, support, np.pad(np.linalg.inv(R), (0, 1)), y @ Q)
        shares = np.linalg.lstsq(A[:, support], A)[0]
        expected = np.vstack([(y - Q @ (y @ Q)) @ A, np.square(Q.T @ A).sum(axis=0), shares])
        np.testing.assert_allclose(out, np.pad(expected, ((0, 1), (0, 80 - n))), atol=1e-12)
