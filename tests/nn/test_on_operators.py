"""The networks on operators, against the references and SciPy on the dense matrix."""

import copy
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy import signal, sparse
from scipy.sparse.linalg import aslinearoperator

import unrolled
from unrolled import InputError, classic, nn
from unrolled.nn.functional import pursue
from unrolled.nn.objectives import Objective, without_rows
from unrolled.nn.operators.conversion import as_torch_operator
from unrolled.operators import Convolution, Fourier, Linear

K = 3
RNG = np.random.default_rng(0)
MATRIX, OTHER = RNG.standard_normal((2, 20, 30)) / 20**0.5
SPARSE = MATRIX * (RNG.random(MATRIX.shape) < 0.5)
MASK = RNG.random((10, 9)) < 0.35
LINE, IMAGE, VOLUME = (RNG.standard_normal(shape) / 4 for shape in (7, (5, 3), (3, 3, 3)))


def forward(x):
    return (x.reshape(-1, 30) @ MATRIX.T).reshape(-1, 4, 5)


def adjoint(y):
    return (y.reshape(-1, 20) @ MATRIX).reshape(-1, 5, 6)


def binned(x):
    return signal.convolve(x, IMAGE, "same").reshape(5, 2, 4, 2).sum(axis=(1, 3))


# Each has A, the shape of x, and one signal's y without the package's help.
CASES = {
    "line": (Convolution(LINE), (30,), lambda x: signal.convolve(x, LINE, "same")),
    "finer": (Convolution(IMAGE, upsample=2), (10, 8), binned),
    "volume": (Convolution(VOLUME), (3, 4, 3), lambda x: signal.convolve(x, VOLUME, "same")),
    "fourier": (Fourier(MASK), MASK.shape, lambda x: np.fft.fftn(x, norm="ortho")[MASK]),
    "linear": (Linear(forward, adjoint, (5, 6), (4, 5)), (5, 6), lambda x: forward(x)[0]),
    "scipy": (aslinearoperator(MATRIX), (30,), MATRIX.dot),
    "sparse": (sparse.csr_array(SPARSE), (30,), SPARSE.dot),
    "complex": (sparse.csr_array(SPARSE + 0.5j * OTHER), (30,), (SPARSE + 0.5j * OTHER).dot),
}


def real_rows(values):
    rows = values.reshape(len(values), -1)
    return np.hstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows


class Case:
    def __init__(self, name):
        self.A, shape, measure = CASES[name]
        rng, n = np.random.default_rng(1), np.prod(shape)
        self.dense = real_rows(np.array([measure(atom.reshape(shape)) for atom in np.eye(n)])).T
        x = rng.uniform(1, 2, (2, n)) * rng.permuted(np.tile(np.arange(n) < K, (2, 1)), axis=1)
        self.x = x.reshape(-1, *shape)
        y = np.array([measure(each) for each in self.x])
        self.y = y + 0.01 * rng.standard_normal(y.shape)
        self.rows = real_rows(self.y)


@pytest.fixture(autouse=True)
def never_small(monkeypatch):
    monkeypatch.setattr("unrolled.nn.operators.conversion._MOST_FACTORISED", 0)


@pytest.fixture(params=CASES)
def case(request):
    return Case(request.param)


@pytest.fixture(params=["columns", "products"])
def both_pursuits(request, monkeypatch):
    if request.param == "products":
        monkeypatch.setattr("unrolled.nn.functional._FEW_COLUMNS", 0)


def assert_is_the_reference(case, name, **options):
    network = getattr(nn, name.upper())(case.A, K, depth=4, **options)
    expected = getattr(classic, name)(case.dense, case.rows, K, max_iter=4, tol=0, **options).x
    assert not network.matrix.is_dense and expected.any()
    np.testing.assert_allclose(network(case.y), expected.reshape(case.x.shape), rtol=0, atol=1e-9)


def test_hard_thresholding_is_the_reference_on_the_dense_matrix(case):
    assert_is_the_reference(case, "ndrt")
    assert_is_the_reference(case, "rht", stepsize=0.5)


def test_a_pursuit_is_the_reference_on_the_dense_matrix(case, both_pursuits):
    assert_is_the_reference(case, "ndrtp")
    assert_is_the_reference(case, "rhtp")


@pytest.mark.parametrize("rule", ["theorem", "spectral", "trace"])
def test_the_rules_on_fourier_samples_are_those_of_the_matrix(rule):
    assert_is_the_reference(Case("fourier"), "ndrt", stepsize=rule)


def test_tuning_finds_the_units_of_a_convolution_that_has_no_size_yet():
    x = Case("finer").x
    network = nn.RHT(Convolution(100 * IMAGE), K, depth=12, stepsize="tuned")
    y = signal.convolve(x, 100 * IMAGE[None], "same")
    assert np.linalg.norm(network(y).numpy() - x) < 0.05 * np.linalg.norm(x)


def test_one_network_serves_every_size_and_any_leading_axes():
    network = nn.NDRTP(Convolution([1.0, 0.5], centre=0), 40, depth=3, stepsize="trace")
    for shape in [(5,), (2, 3, 400)]:
        x = np.zeros(shape)
        x[..., ::10] = 1
        np.testing.assert_allclose(network(signal.lfilter([1, 0.5], 1, x)), x, atol=1e-12)


def test_a_single_layer_takes_one_signal_or_a_batch_in_their_shapes(case):
    layer, start = nn.NDRTLayer(case.A, K), torch.zeros(case.x.shape, dtype=torch.float64)
    expected = classic.ndrt(case.dense, case.rows, K, max_iter=1).x.reshape(case.x.shape)
    np.testing.assert_allclose(layer(start, case.y), expected, atol=1e-9)
    np.testing.assert_allclose(layer(start[0], case.y[0]), expected[0], atol=1e-9)
    with pytest.raises(InputError, match="x has shape"):
        layer(start[..., 1:], case.y)


@pytest.mark.parametrize("width", [0, 12, 60])
def test_the_pursuit_reaches_the_optimum_among_overlapping_and_dependent_atoms(both_pursuits, width):
    rng, A = np.random.default_rng(2), Convolution(signal.windows.gaussian(13, 2), upsample=2)
    dense, y, scores = (A @ np.eye(80)).T, 1e20 * (rng.random((4, 40)) - 0.2), rng.random((4, 80))
    y[3, 0] = np.nan
    x = pursue(
        as_torch_operator(A, y), torch.tensor(y), torch.tensor(scores), torch.full((4,), width)
    ).numpy()
    assert np.isnan(x[3]).any() and x[:3].min() >= 0
    for found, row, atoms in zip(x[:3], y, np.argsort(-scores)[:, :width], strict=False):
        least = scipy.optimize.nnls(dense[:, atoms], row)[1] if width else np.linalg.norm(row)
        assert np.linalg.norm(row - dense @ found) == pytest.approx(least, rel=1e-9)
        assert not np.delete(found, atoms).any()


@pytest.mark.parametrize("name", ["finer", "fourier", "sparse"])
def test_gradients_in_y_are_finite_differences(name, both_pursuits):
    case = Case(name)
    y = torch.tensor(case.y, requires_grad=True)
    assert torch.autograd.gradcheck(nn.NDRTP(case.A, K, depth=2).eval(), y, fast_mode=True)


@pytest.mark.parametrize("supervised", [True, False])
@pytest.mark.parametrize("kind", [nn.NDRT, nn.NDRTP])
@pytest.mark.parametrize("name", ["finer", "fourier"])
def test_training_sees_the_gradients_of_the_dense_matrix(name, kind, supervised):
    case, gradients = Case(name), []
    for A, y in ((case.A, case.y), (case.dense, case.rows)):
        network = kind(A, K, depth=2, learnable=True)
        generator = torch.Generator().manual_seed(0)
        Objective(supervised=supervised).loss(network, torch.tensor(case.x), y, K, generator).backward()
        gradients.append([each.grad for each in network.parameters()])
    torch.testing.assert_close(*gradients)


def test_hidden_measurements_are_as_if_never_made():
    case = Case("sparse")
    hidden = np.arange(20) % 7 == 0
    blind, y = without_rows(nn.NDRT(case.A, K, depth=3), torch.tensor(case.y), torch.tensor(hidden))
    expected = classic.ndrt(case.dense[~hidden], case.y[:, ~hidden], K, max_iter=3, tol=0).x
    np.testing.assert_allclose(blind(y), expected, atol=1e-9)
    np.testing.assert_array_equal(blind.A, case.dense[~hidden])


def test_copies_of_every_kind_give_the_same_answer(case, tmp_path):
    network = nn.NDRT(case.A, K, depth=2, stepsize="trace", learnable=True)
    expected, path = network(case.y), tmp_path / "model.pt"
    nn.save(network, path)
    copies = [copy.deepcopy(network), pickle.loads(pickle.dumps(network)), unrolled.load(path, case.A)]
    for each in copies:
        torch.testing.assert_close(each(case.y), expected)
    torch.testing.assert_close(network.float()(case.y), expected.float(), rtol=0, atol=1e-4)
    nn.save(network, path)
    assert unrolled.load(path).matrix.like.dtype == torch.float32
    with pytest.raises(InputError, match="needs float32 or float64"):
        network.half()(case.y)


def test_a_file_without_its_functions_asks_for_them_and_keeps_their_units(tmp_path):
    case, path = Case("scipy"), tmp_path / "model.pt"
    nn.save(network := nn.NDRT(case.A, K, depth=2), path)
    with pytest.raises(InputError, match="Pass the operator again"):
        unrolled.load(path)(case.y)
    torch.testing.assert_close(unrolled.load(path, 10 * case.A)(10 * case.y), network(case.y))


@pytest.mark.parametrize("kind", [nn.VAMP, nn.LISTA, nn.ALISTA, nn.NNLAD])
@pytest.mark.parametrize("name", ["fourier", "linear", "scipy", "sparse"])
def test_a_network_that_needs_entries_takes_a_dense_copy(kind, name):
    case = Case(name)
    expected = kind(case.dense, depth=3)(case.rows).reshape(case.x.shape)
    torch.testing.assert_close(kind(case.A, depth=3)(case.y), expected)


def test_errors_name_their_cause():
    with pytest.raises(InputError, match=rf"must be \({MASK.sum()},\)"):
        nn.NDRT(Fourier(MASK), K)(np.ones(4))
    with pytest.raises(InputError, match="at least one signal"):
        nn.NDRT(Convolution(LINE), K)(np.ones((0, 9)))
    with pytest.raises(InputError, match="only a real A is learned"):
        nn.NDRT(torch.nn.Parameter(torch.tensor(1j * MATRIX)), K)
    with pytest.raises(InputError, match="Convolution has no size"):
        nn.ALISTA(Convolution(LINE))


def test_the_compiler_leaves_an_operator_to_python_and_an_export_refuses_it():
    case = Case("finer")
    network, y = nn.NDRTP(case.A, K, depth=2), torch.tensor(case.y)
    torch.testing.assert_close(torch.compile(network, backend="eager")(y), network(y))
    with pytest.raises(InputError, match="as a dense matrix"):
        torch.export.export(network, (y,))
