"""`fit` on operators, under real noise, and what its report and the statuses say."""

import pickle
import re

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize

import unrolled
from unrolled import InputError, nn
from unrolled.losses import LOSSES
from unrolled.nn.krylov import KrylovFrame
from unrolled.nn.operators.conversion import as_torch_operator
from unrolled.nn.thresholds import stack
from unrolled.operators import Convolution, Fourier, Linear
from unrolled.training import budget
from unrolled.training.assessment import Assessment
from unrolled.training.choice import untrained
from unrolled.training.groups import find_groups
from unrolled.training.objectives import relative_squares
from unrolled.training.simulation import Simulation
from unrolled.training.sources import Given

DECAY = Convolution(0.8 ** np.arange(24), centre=0)


@pytest.fixture(autouse=True)
def little_work(monkeypatch, tmp_path):
    monkeypatch.setattr(budget, "_HELD_BACK", (10, 16))
    monkeypatch.chdir(tmp_path)


def spikes(rng, *shape, rate=0.03):
    return (rng.random(shape) < rate) * rng.uniform(0.7, 1.3, shape)


def shaken(network):
    with torch.no_grad():
        for each in network.parameters():
            each += 0.1 * torch.randn(each.shape, generator=torch.Generator().manual_seed(0))
    return network.eval()


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_pairs_of_any_length_teach_their_units_and_serve_any_size(tmp_path):
    rng = np.random.default_rng(0)

    def pair(length):
        x = spikes(rng, length)
        drift = 5 + 0.3 * np.sin(np.arange(length) / 150)
        return 3 * (DECAY @ x) + drift + 0.2 * rng.standard_normal(length), x, drift

    start = nn.RecurrentThresholding(DECAY, depth=3, channels=16, search_dtype="float32", background="smooth")
    Y, X, _ = zip(*map(pair, (6000, 9000)), strict=True)
    network = unrolled.fit(DECAY, list(Y), x=list(X), network=start, max_steps=60, progress=False)
    report = network.metadata["report"]
    assert re.search(r"about (2\.9|3\.0).* in A's units", report["summary"])
    nn.save(network, "model.pt")
    y, x, drift = pair(20_001)
    result = unrolled.solve(DECAY, y, method="model.pt")
    assert (
        np.corrcoef(ndimage.gaussian_filter1d([result.x, x], 1))[0, 1] > 0.85
        and np.abs(result.background - drift).mean() < 0.15
    )
    assert (tmp_path / "model.pt").stat().st_size < 200_000
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(network))(1e9 * y).detach(), 1e9 * result.x, atol=2e8
    )
    y[100:103] = np.nan
    assert error(unrolled.solve(DECAY, y, method=network, missing="ignore").x[200:], result.x[200:]) < 0.1


@pytest.mark.parametrize(("rate", "stretch"), [(0.01, 1.0), (0.04, 1.5)])
def test_simulations_find_the_density_and_the_kernel_of_the_measurements(rate, stretch):
    rng = np.random.default_rng(0)
    true = Convolution(0.8 ** (np.arange(40) / stretch), centre=0)
    given = Given(true @ spikes(rng, 30_000, rate=rate) + 0.1 * rng.standard_normal(30_000), None, None)
    task = given.task(DECAY, None, None, None, LOSSES["l2"], None, None)
    source = given.source(task, 10, 0)
    simulation = Simulation(task, untrained(task, source, None), source.draw, 900, 10, 0)
    found = simulation.usual
    assert (
        rate / 2 < found.density < 2 * rate
        and found.stretch == pytest.approx(stretch, rel=0.2)
        and found.power == 1
    )


def test_counts_on_a_finer_grid_are_learned_from_frames_alone_and_the_report_cannot_tell():
    rng, line = np.random.default_rng(0), np.exp(-(np.arange(-6, 7) ** 2) / 12)
    A = Convolution(np.outer(line, line) / line.sum() ** 2, upsample=2)
    X = 800 * spikes(rng, 4, 64, 64, rate=0.003)
    Y = rng.poisson((A @ X).clip(min=0) + 10)
    network = unrolled.fit(A, Y[1:], loss="poisson", background=10, max_steps=2, progress=False)
    report = network.metadata["report"]
    assert (
        (network.loss, network.background) == ("poisson", 10)
        and not report["helped"]
        and "simulations" in report["summary"]
    )
    result = unrolled.solve(A, Y[0], method=network)
    assert result.residual_norm == pytest.approx(np.linalg.norm(Y[0] - 10 - A @ result.x))
    np.testing.assert_allclose(network(Y[0]).detach(), result.x, rtol=1e-3, atol=1)


@pytest.mark.parametrize("shape", [(700,), (40, 37), (12, 13, 11)])
def test_tiles_give_the_answer_of_the_whole(shape, monkeypatch):
    network = shaken(nn.RecurrentThresholding(Convolution(np.ones([3] * len(shape))), channels=4, depth=2))
    y = np.random.default_rng(0).random((2, *shape))
    whole = network(y).detach()
    monkeypatch.setattr(stack, "_TILE", 200)
    with torch.no_grad():
        torch.testing.assert_close(network(y), whole, rtol=1e-4, atol=1e-5)


def test_fourier_samples_teach_a_network_that_serves_another_size():
    def problem(side, count):
        rng, frequencies = np.random.default_rng(side), np.abs(np.fft.fftfreq(side))
        A = Fourier(rng.random((side, side)) < 0.02 / (frequencies[:, None] ** 2 + frequencies**2 + 0.003))
        return A, 1.0 * (ndimage.gaussian_filter(rng.standard_normal((count, side, side)), (0, 3, 3)) > 0.05)

    A, X = problem(24, 20)
    network = unrolled.fit(A, A @ X, x=X, max_steps=10, progress=False)
    nn.save(network, "model.pt")
    A, X = problem(40, 2)
    zero_filled = np.zeros(X.shape, complex)
    zero_filled[:, A.mask] = A @ X
    found = unrolled.solve(A, A @ X, method="model.pt").x
    assert error(found, X) < 0.8 * error(np.fft.ifft2(zero_filled, norm="ortho").real, X)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_by_products_too_sigma_is_the_deviation_of_the_views_error(noise):
    rng = np.random.default_rng(0)
    A = as_torch_operator(Fourier(rng.random((48, 48)) < 0.2))
    x, frame = (
        torch.tensor(rng.standard_normal((3, 48 * 48))),
        KrylovFrame(A, torch.float64, LOSSES["l2"], None),
    )
    readings = frame.read(A(x) + noise * torch.tensor(rng.standard_normal((3, A.shape[0]))))
    view = frame.view(readings, 0 * x, 1.0)
    misses = view.u - x * frame.column_norms / readings.size
    np.testing.assert_allclose(misses.std(dim=1), view.sigma[:, 0], rtol=0.1)


@pytest.mark.parametrize("case", ["huber", "poisson", "constant", "complex"])
def test_the_loss_and_the_background_are_dealt_with_and_remembered(case):
    rng = np.random.default_rng(0)
    A, X = rng.random((60, 90)) * (rng.random((60, 90)) < 0.3), 500 * spikes(rng, 12, 90, rate=0.06)
    A = A + 1j * rng.permutation(A) if case == "complex" else A
    clean = X @ A.T
    Y, options = {
        "huber": lambda: (
            clean + rng.standard_normal(clean.shape) + 2000 * (rng.random(clean.shape) < 0.03),
            {"loss": "huber"},
        ),
        "poisson": lambda: (rng.poisson(clean + 50), {"loss": "poisson", "background": np.full(60, 50)}),
        "constant": lambda: (
            clean + 300 * rng.random((12, 1)) + rng.standard_normal(clean.shape),
            {"background": "constant"},
        ),
        "complex": lambda: (clean + rng.standard_normal(clean.shape), {}),
    }[case]()
    nn.save(unrolled.fit(A, Y, x=X, max_steps=1, progress=False, **options), "model.pt")
    found = unrolled.solve(A, Y, method="model.pt").x
    assert np.median(np.linalg.norm(found - X, axis=1) / np.linalg.norm(X, axis=1)) < 0.1


def test_an_operator_of_functions_is_stored_without_them(monkeypatch):
    monkeypatch.setattr("unrolled.nn.operators.conversion._MOST_FACTORISED", 0)
    rng = np.random.default_rng(0)
    B, X = rng.standard_normal((30, 40)), spikes(rng, 12, 40, rate=0.1)
    A = Linear(lambda x: x @ B.T, lambda y: y @ B, 40, 30)
    nn.save(unrolled.fit(A, x=X, snr_db=60, max_steps=1, progress=False), "model.pt")
    assert error(unrolled.solve(A, A @ X, method="model.pt").x, X) < 0.05
    with pytest.raises(InputError, match="Pass the operator again"):
        unrolled.load("model.pt")(A @ X)


def test_groups_of_look_alikes_are_found_as_if_they_had_been_told():
    rng = np.random.default_rng(0)
    A = ndimage.gaussian_filter1d(rng.random((60, 100)), 2, axis=0)
    groups = np.array([[0, 1, 2], [2, 30, 31], [50, 60, 70], [80, 81, 99]])
    active, X = groups[rng.integers(4, size=120)], np.zeros((120, 100))
    np.put_along_axis(X, active, rng.uniform(0.5, 1, active.shape), axis=1)
    Y = X @ A.T + 0.05 * rng.standard_normal((120, 60))
    network = unrolled.fit(A, Y[20:], x=X[20:], max_steps=1, progress=False)
    assert all(group in network.threshold.groups for group in groups.tolist())
    nn.save(network, "model.pt")
    found = np.take_along_axis(unrolled.solve(A, Y[:20], method="model.pt").x, active[:20], axis=1)
    told = [optimize.nnls(A[:, atoms], y)[0] for atoms, y in zip(active[:20], Y, strict=False)]
    np.testing.assert_allclose(found, told, atol=1e-6)


def test_independent_atoms_form_no_groups():
    assert find_groups(np.random.default_rng(0).random((300, 200)) < np.geomspace(0.005, 0.4, 200)) == []


def test_a_noisy_estimate_is_converged_only_if_it_is_like_the_tested_ones_on_the_same_matrix():
    rng = np.random.default_rng(0)
    A, X = rng.standard_normal((32, 96)), rng.uniform(0.5, 1.5, (130, 96)) * (np.arange(96) % 5 == 1)
    network = unrolled.fit(A, x=X[30:], snr_db=35, max_steps=60, progress=False)
    unlike = rng.permuted(X[:30], axis=1)
    good, bad = (
        unrolled.solve(A, each @ A.T + 0.08 * rng.standard_normal((30, 32)), method=network)
        for each in (X[:30], unlike)
    )
    assert error(good.x, X[:30]) < 0.1 and good.converged.mean() > 0.7
    assert error(bad.x, unlike) > 0.5 and not bad.converged.any()
    blur = ndimage.gaussian_filter1d(np.eye(96), 6)[::3]
    assert not unrolled.solve(
        blur, X[:30] @ blur.T + 1e-4 * rng.standard_normal((30, 32)), method=network
    ).converged.any()


def test_examples_alone_get_noise_and_the_report_says_so():
    rng = np.random.default_rng(0)
    network = unrolled.fit(
        rng.standard_normal((20, 30)), x=spikes(rng, 100, 30, rate=0.1), max_steps=1, progress=False
    )
    report = network.metadata["report"]
    assert "20 to 50 dB" in report["summary"] and 0 < report["solve"]["exact"] < 0.7


def test_answering_zero_gains_nothing_however_many_x_are_near_zero():
    x = torch.tensor([[1.0, 1.0], [1e-9, 0], [0, 0]])
    assert relative_squares(0 * x, x, torch.ones(3, 4)).tolist() == [1, 1, 1]
    report = Assessment(*(np.full(50, each) for each in (0, 9, 6)), 0, 500).report()
    assert report["helped"] is False and "answer of zero" in report["summary"]


def test_under_a_blur_the_rival_is_solve_at_its_best():
    rng, A = np.random.default_rng(0), ndimage.gaussian_filter(np.eye(64), (2, 0))
    X = spikes(rng, 100, 64, rate=0.05)
    Y = X @ A.T + 0.003 * rng.standard_normal(X.shape)
    network = unrolled.fit(A, Y, x=X, shape=64, max_steps=1, progress=False)
    assert (
        isinstance(network, nn.RecurrentThresholding)
        and "with prune=True" in network.metadata["report"]["summary"]
    )
    alone = unrolled.fit(A, Y, max_steps=1, progress=False).metadata["report"]
    assert (
        alone["helped"] is None
        and "cannot tell" in alone["summary"]
        and "no structure" not in alone["summary"]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.ones(10)}, "kernel covers"),
        ({"y": np.ones(30)}, "too little to learn from"),
        ({"y": np.zeros(900)}, "too little to learn from"),
        ({"y": np.r_[np.ones(900), np.nan]}, "entry 900 of signal 0"),
        ({"x": [np.ones(900)] * 2}, "must be pairs"),
        ({"x": np.ones(901)}, r"x has shape \(901,\)"),
        ({"snr_db": 20}, "y has its own"),
        ({"background": "flat"}, "background is 'flat'"),
        ({"background": np.ones(7)}, r"background has shape \(7,\)"),
        ({"loss": "poisson", "y": -np.ones(900)}, "needs counts"),
        ({"loss": "poisson", "background": -1}, "not be negative"),
        ({"background": "smooth", "network": nn.RecurrentThresholding(DECAY)}, "not built for"),
    ],
)
def test_bad_signals_are_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        unrolled.fit(DECAY, **{"y": np.ones(900), "max_steps": 1} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.eye(50)}, "learned on a Convolution"),
        ({"background": "smooth"}, "learned with"),
        ({"loss": "poisson"}, "does not minimise"),
        ({"ridge": 1}, "has not learned that"),
        ({"weights": np.arange(1, 51)}, "only mark gaps"),
    ],
)
def test_solve_refuses_what_a_network_has_not_learned(arguments, message):
    with pytest.raises(InputError, match=message):
        unrolled.solve(
            **{"A": DECAY, "y": np.ones(50), "method": nn.RecurrentThresholding(DECAY)} | arguments
        )
