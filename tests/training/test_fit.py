"""`unrolled.fit`, on problems small enough to learn in a second."""

import os
import signal

import numpy as np
import pytest
import torch
from scipy import sparse

import unrolled
from unrolled import InputError
from unrolled.losses import LOSSES
from unrolled.nn.operators.conversion import as_torch_operator
from unrolled.training import budget, fitting
from unrolled.training.assessment import Assessment
from unrolled.training.budget import default_settings
from unrolled.training.module import ScheduleLearner
from unrolled.training.task import Task

M, N = 32, 96
A = np.random.default_rng(0).standard_normal((M, N))


def runs(count, seed=0):
    """One run of 20 entries: too many for plain solve."""
    rng = np.random.default_rng(seed)
    places = np.arange(N) - rng.integers(N - 20, size=(count, 1))
    return rng.uniform(0.5, 1.5, (count, N)) * ((places >= 0) & (places < 20))


def common(count, seed=0):
    """The same 20 atoms every time."""
    return np.random.default_rng(seed).uniform(0.5, 1.5, (count, N)) * (np.arange(N) % 5 == 1)


def exact_share(A, X, method):
    return np.mean(np.abs(unrolled.solve(A, X @ A.T, method=method).x - X).max(axis=1) < 1e-6 * X.max())


def weights(network):
    return torch.nn.utils.parameters_to_vector(network.parameters())


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    def settings(*arguments):
        chosen = default_settings(*arguments)
        chosen.batch_size, chosen.validation_signals = 12, 16
        return chosen

    monkeypatch.setattr(budget, "default_settings", settings)
    monkeypatch.chdir(tmp_path)


def test_it_learns_runs_from_measurements_alone_and_leaves_nothing_behind(tmp_path, capsys):
    state = torch.get_rng_state()
    network = unrolled.fit(A, runs(200) @ A.T, shape=(N,), max_steps=40)
    unseen, other = runs(20, seed=1), 1e9 * np.random.default_rng(1).integers(2, size=(M, N))
    assert exact_share(A, unseen, network) >= 0.9 > 0.5 >= exact_share(A, unseen, "auto")
    assert exact_share(other, unseen, network) >= 0.9
    assert network.metadata["report"]["helped"] and "Learning helped" in capsys.readouterr().err
    assert not list(tmp_path.iterdir()) and torch.equal(state, torch.get_rng_state())
    unrolled.nn.save(network, "model.pt")
    assert torch.equal(unrolled.load("model.pt")(unseen @ A.T), network(unseen @ A.T))


def test_it_learns_common_atoms_from_examples_whose_columns_have_their_own_units():
    scales = np.geomspace(1e-23, 1e-17, N)
    network = unrolled.fit(sparse.csr_array(A * scales), x=common(100) / scales, max_steps=40, progress=False)
    assert network.unit_columns and network.metadata["report"]["helped"]
    assert exact_share(A * scales, common(20, seed=1) / scales, network) >= 0.9


def test_independent_entries_are_reported_as_no_help(caplog):
    rng = np.random.default_rng(0)
    X = rng.permuted(np.abs(rng.standard_normal((100, N))) * (np.arange(N) < 10), axis=1)
    network = unrolled.fit(A, X @ A.T, max_steps=10, progress=False)
    assert network.metadata["report"]["helped"] is False and "Learning did not help" in caplog.text


@pytest.mark.parametrize(
    ("network", "untrained", "solve", "count", "words"),
    [
        (-30, -5, -2, 50, "Learning helped"),
        (-30, -5, -2, 5, "too few signals"),
        (-80, -80, -80, 50, "already exact"),
        (-5.5, -5, -2, 50, "about as close untrained"),
        (-20, -5, -25, 50, "does not beat plain solve"),
    ],
)
def test_the_conclusion(network, untrained, solve, count, words):
    report = Assessment(*(np.full(count, each) for each in (network, untrained, solve)), 4, 500).report()
    assert words in report["summary"] and report["helped"] == (words == "Learning helped")


def test_a_gain_that_may_be_chance_does_not_count():
    lucky = np.append(np.full(19, -5.0), -80)
    assert not Assessment(lucky, np.full(20, -5.0), np.full(20, -5.0), 4, 500).helped


def test_a_seed_repeats_the_run_on_pairs_and_a_given_threshold_is_left_alone():
    X, own = runs(12), torch.nn.PReLU(init=0.1)
    first, again, other = (
        unrolled.fit(
            A,
            X @ A.T + 0.1,
            x=X.reshape(-1, 8, 12),
            shape=(8, 12),
            threshold=own,
            seed=seed,
            max_steps=2,
            progress=False,
        )
        for seed in (3, 3, 4)
    )
    assert torch.equal(weights(first), weights(again)) and not torch.equal(weights(first), weights(other))
    assert own.weight.item() == pytest.approx(0.1)


def test_ctrl_c_returns_the_best_network_up_to_the_last_validation(monkeypatch, request):
    loss, handler, kept = ScheduleLearner.loss, signal.default_int_handler, {}
    previous = signal.signal(signal.SIGINT, handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))

    def interrupted(self, *arguments):
        if self.global_step == 10:
            kept["weights"] = weights(self.network)
        if self.global_step == 12:
            os.kill(os.getpid(), signal.SIGINT)
        return loss(self, *arguments)

    monkeypatch.setattr(ScheduleLearner, "loss", interrupted)
    network = unrolled.fit(A, x=common(50), max_steps=80, progress=False)
    assert network.metadata["training"]["interrupted"] and "step 10" in network.metadata["report"]["summary"]
    assert torch.equal(weights(network), kept["weights"])
    assert signal.getsignal(signal.SIGINT) is handler


def test_larger_problems_get_less_work():
    def settings(side):
        A = unrolled.operators.Fourier(np.ones((side, side)))
        task = Task(A, as_torch_operator(A), (side, side), LOSSES["l2"], None)
        return default_settings(budget.pace_of(task, None), 1)

    small, large = settings(28), settings(128)
    assert large.max_steps < small.max_steps and large.batch_size < small.batch_size


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to learn from"),
        ({"y": np.ones(M)}, "not zero is 1, but learning needs at least 2"),
        ({"y": np.zeros((9, M))}, "not zero is 0"),
        ({"y": np.ones((M, 9))}, r"Pass y\.T"),
        ({"y": np.full((9, M), np.nan)}, "y holds NaN or Inf in 9"),
        ({"y": np.ones((9, M)), "shape": (10, 10)}, "holds 100 entries, but A has 96"),
        ({"y": np.ones((9, M)), "x": np.ones((8, N))}, "must be pairs"),
        ({"y": np.ones((9, M)), "max_steps": -1}, "max_steps is -1"),
        ({"x": -np.ones((9, N))}, "holds -1 in signal 0"),
        ({"x": np.full((9, N), np.inf)}, "x holds NaN or Inf"),
        ({"x": np.ones((N, 9))}, r"Pass x\.T"),
        ({"x": np.ones((9, 12, 8)), "shape": (8, 12)}, r"x has shape \(9, 12, 8\)"),
        ({"A": A[:2], "x": np.ones((9, N))}, "A has 2 rows"),
    ],
)
def test_bad_input_is_refused_before_training(arguments, message, monkeypatch):
    monkeypatch.delattr(fitting, "train_in_memory")
    with pytest.raises(InputError, match=message):
        unrolled.fit(**{"A": A} | arguments)
