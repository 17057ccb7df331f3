import pickle
from itertools import combinations

import numpy as np
import pytest
from scipy import ndimage, sparse, stats

from unrolled.core.errors import InputError
from unrolled.data import DataSpec, Problem
from unrolled.data.matrices import MATRICES, OPERATORS
from unrolled.data.noise import NOISES
from unrolled.data.signals import MAGNITUDES, SUPPORTS


def problem(**settings):
    return Problem(DataSpec(**{"m": 60, "n": 200, "k": 20, **settings}), seed=0)


def draw(count=200, **settings):
    return problem(**settings).draw("test", 0, count)


def clean_and_noise(count=200, **settings):
    noisy = problem(matrix="folded_gaussian", **settings)
    x, y, _ = noisy.draw("test", 0, count)
    return x @ noisy.A.T, y - x @ noisy.A.T


def follows(values, distribution):
    return stats.kstest(values.ravel(), distribution.cdf).pvalue > 1e-3


def test_gaussian_entries_have_variance_one_over_m():
    assert follows(problem().A, stats.norm(scale=60**-0.5))
    assert follows(problem(matrix="folded_gaussian").A, stats.halfnorm(scale=60**-0.5))


@pytest.mark.parametrize("share", [0, 0.2, 1])
def test_share_of_negative_entries(share):
    assert np.mean(problem(matrix="mixed_sign", negative_share=share).A < 0) == pytest.approx(share, abs=0.02)


def test_bernoulli_matrix_holds_zeros_and_ones():
    A = problem(matrix="bernoulli", density=0.1).A
    assert set(np.unique(A)) == {0, 1}
    assert A.mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("m", [60, 300])
def test_condition_number(m):
    A = problem(matrix="conditioned", condition=1e4, m=m).A
    assert np.linalg.cond(A) == pytest.approx(1e4)
    assert np.square(A).sum() == pytest.approx(200)


@pytest.mark.parametrize("degree", [1, 10, 60])
def test_left_regular_graph(degree):
    A = problem(matrix="left_regular", degree=degree).A
    assert sparse.issparse(A)
    assert ((A.toarray() == 1 / degree).sum(axis=0) == degree).all()
    assert A.nnz == 200 * degree


def test_every_neighbourhood_of_a_graph_is_equally_likely():
    rows = problem(matrix="left_regular", m=5, n=20_000, degree=3).A.indices.reshape(-1, 3)
    counts = [(rows == subset).all(axis=1).sum() for subset in combinations(range(5), 3)]
    assert sum(counts) == 20_000
    assert stats.chisquare(counts).pvalue > 1e-3


def test_a_graph_too_large_to_be_dense():
    x, y, _ = draw(2, matrix="left_regular", m=100_000, n=1_000_000, degree=4, magnitudes="simplex")
    assert x.shape == (2, 1_000_000)
    np.testing.assert_allclose(y.sum(axis=1), 1)


def test_a_convolution_is_a_gaussian_blur_summed_over_blocks():
    x, y, _ = draw(2, matrix="convolution", blur=0.8, m=50, shape=(10, 20))
    impulse = np.pad([[1.0]], 4)
    kernel = ndimage.gaussian_filter(impulse, 0.8, mode="constant", radius=4)
    blurred = ndimage.convolve(x.reshape(2, 10, 20), kernel[None] / np.linalg.norm(kernel), mode="constant")
    np.testing.assert_allclose(y, blurred.reshape(2, 5, 2, 10, 2).sum(axis=(2, 4)).reshape(2, 50), atol=1e-12)


def test_fourier_samples_repeat_no_coefficient():
    own = pickle.loads(pickle.dumps(problem(matrix="fourier", shape=(10, 20))))
    A = own.A @ np.eye(200)
    np.testing.assert_allclose(A @ A.T, np.eye(60) / 2, atol=1e-12)
    spectra = np.abs(np.fft.fft2((A[:30] + 1j * A[30:]).reshape(30, 10, 20)))
    assert ((spectra > 1e-9).sum(axis=(1, 2)) == 1).all()
    assert not np.allclose(own.unseen().A @ np.eye(200), A)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"matrix": "convolution"}, "data.m is 60.*square blocks"),
        ({"matrix": "convolution", "m": 200, "shape": (2, 2, 5, 10)}, "1 to 3 axes"),
        ({"matrix": "fourier", "m": 61}, "even and at most 198"),
        ({"matrix": "fourier", "unit_columns": True}, "entries are not stored"),
    ],
)
def test_an_operator_that_cannot_be_drawn_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        problem(**settings)


@pytest.mark.parametrize("matrix", sorted(MATRICES.keys() - OPERATORS))
def test_unit_columns(matrix):
    A = problem(matrix=matrix, unit_columns=True).A
    assert sparse.issparse(A) == (matrix == "left_regular")
    np.testing.assert_allclose(np.linalg.norm(sparse.csc_array(A).toarray(), axis=0), 1)


@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("magnitudes", sorted(MAGNITUDES.keys() - {"compressible"}))
def test_k_bounds_the_nonzeros(support, magnitudes):
    sparse_problem = problem(support=support, magnitudes=magnitudes, k=[1, 30], shape=(10, 20))
    x, y, k = sparse_problem.draw("train", 0, 300)
    nonzeros = np.count_nonzero(x, axis=1)
    assert x.min() == 0
    assert ((nonzeros >= 1) & (nonzeros <= k) & (k <= sparse_problem.k)).all()
    np.testing.assert_allclose(y, np.einsum("mn,bn->bm", sparse_problem.A, x), atol=1e-12)


def test_exact_supports_cover_the_range_of_k_and_all_positions_evenly():
    x, _, k = draw(2000, k=[3, 6])
    assert set(k) == {3, 4, 5, 6}
    np.testing.assert_array_equal(np.count_nonzero(x, axis=1), k)
    assert stats.chisquare(np.count_nonzero(x, axis=0)).pvalue > 1e-3


def test_replacement_loses_the_expected_number_of_positions():
    x, _, k = draw(1000, support="replacement", k=100)
    assert (k == 100).all()
    assert np.count_nonzero(x) / 1000 == pytest.approx(200 * (1 - (199 / 200) ** 100), rel=0.01)


def test_bernoulli_support_sizes_are_binomial():
    sizes = np.count_nonzero(draw(4000, support="bernoulli").x, axis=1)
    assert (sizes.mean(), sizes.var()) == pytest.approx((20, 18), rel=0.1)


@pytest.mark.parametrize(
    ("magnitudes", "distribution"),
    [
        ("half_normal", stats.halfnorm()),
        ("uniform", stats.uniform()),
        ("log_normal", stats.lognorm(1)),
        ("simplex", stats.beta(1, 19)),
    ],
)
def test_magnitudes(magnitudes, distribution):
    x = draw(magnitudes=magnitudes).x
    assert follows(x[x > 0], distribution)


def test_flat_and_compressible_signals():
    assert set(np.unique(draw(magnitudes="flat").x)) == {0, 1}
    x = draw(magnitudes="compressible", decay=2).x
    np.testing.assert_allclose(-np.sort(-x), np.tile(1 / np.arange(1, 201) ** 2, (200, 1)))
    assert len(set(x.argmax(axis=1))) > 100


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("level", "value"), [("noise_norm", 0.1), ("snr_db", 30), ("l1_snr", 1000)])
def test_noise_levels(noise, level, value):
    clean, e = clean_and_noise(noise=noise, **{level: value})
    measured = {
        "noise_norm": np.linalg.norm(e, axis=1),
        "snr_db": 10 * np.log10(np.square(clean).sum(axis=1) / np.square(e).sum(axis=1)),
        "l1_snr": np.abs(clean).sum(axis=1) / np.abs(e).sum(axis=1),
    }[level]
    if noise == "poisson":
        assert measured.mean() == pytest.approx(value, rel=0.04)
    else:
        np.testing.assert_allclose(measured, value)


def test_even_noise_has_the_energy_that_petersen_et_al_derive():
    _, e = clean_and_noise(1000, noise="even", noise_norm=1)
    assert np.mean(np.abs(e).sum(axis=1) ** -2) == pytest.approx(2 / 61, rel=0.02)


@pytest.mark.parametrize(("noise", "signs"), [("peaky", {-1, 0, 1}), ("contamination", {0, 1})])
def test_outliers(noise, signs):
    _, e = clean_and_noise(noise=noise, outliers=4, noise_norm=2)
    assert (np.count_nonzero(e.round(9), axis=1) == 4).all()
    assert set(np.unique(e.round(9))) == signs


@pytest.mark.parametrize("noise", ["poisson", "multiplicative"])
def test_an_empty_pool_reads_zero(noise):
    pooled = problem(matrix="left_regular", degree=3, k=4, noise=noise, snr_db=20)
    x, y, _ = pooled.draw("test", 0, 20)
    assert not y[x @ pooled.A.T == 0].any()


def test_poisson_measurements_are_counts():
    counting = Problem(DataSpec(k=8, magnitudes="flat", noise="poisson", noise_norm=2**0.5), 0, A=np.eye(8))
    counts = 4 * counting.draw("test", 0, 2000).y
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    assert (counts.mean(), counts.var()) == pytest.approx((4, 4), rel=0.05)


def test_poisson_noise_refuses_what_cannot_be_counted():
    with pytest.raises(InputError, match="negative entries"):
        draw(noise="poisson", snr_db=20)
    with pytest.raises(InputError, match="more noise"):
        draw(matrix="bernoulli", noise="poisson", snr_db=300)
