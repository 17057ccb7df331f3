"""`fit` with a user's own loader, network, objective and device."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import unrolled
from unrolled import InputError, nn
from unrolled.nn.objectives import Objective, mean_db
from unrolled.training import fitting

M, N, K = 20, 40, 5
A = torch.randn(M, N, generator=torch.Generator().manual_seed(0)) / M**0.5


def signals(count, seed=0):
    rng = np.random.default_rng(seed)
    return torch.tensor(rng.permuted(rng.uniform(1, 2, (count, N)) * (np.arange(N) < K), axis=1)).float()


X, UNSEEN = signals(100), signals(200, seed=1)


def slow(kind=nn.NDRT, matrix=A):
    """Its steps are far too short, so there is much to learn."""
    return kind(matrix, K, depth=3, stepsize=0.3, learnable=True)


@torch.no_grad()
def error(network):
    return mean_db(network(UNSEEN @ network.A.T), UNSEEN).item()


@pytest.fixture(autouse=True)
def no_report(monkeypatch, request):
    if "report" not in request.node.name:
        monkeypatch.setattr(fitting, "_assessed", lambda *_: {"helped": None, "summary": ""})


@pytest.mark.parametrize("kind", [nn.NDRT, nn.RHTP, nn.LISTA])
def test_any_network_learns_from_a_loader_of_measurements_alone_and_gets_a_report(kind):
    start, loader = slow(kind), DataLoader(signals(300) @ A.T, batch_size=32, shuffle=True)
    before = error(start)
    network = unrolled.fit(A, loader, network=start, max_steps=30, progress=False)
    assert type(network) is kind and error(network) < before - 0.3 and error(start) == before
    assert network.metadata["report"]["signals"] == 60
    assert "hidden measurements" in network.metadata["report"]["summary"]


def test_the_objective_gets_estimate_and_truth_and_training_never_sees_the_held_back_signals():
    class NewNoise(IterableDataset):
        def __iter__(self):
            return ((A @ X[row] + 0.01 * torch.randn(M), X[row]) for row in torch.randperm(len(X)))

    seen = {True: set(), False: set()}

    def objective(estimate, truth):
        seen[estimate.requires_grad] |= {int((row == X).all(dim=1).nonzero()) for row in truth}
        return torch.nn.functional.mse_loss(estimate, truth)

    loader = DataLoader(NewNoise(), batch_size=25)
    network = unrolled.fit(A, loader, network=slow(), objective=objective, max_steps=8, progress=False)
    assert len(seen[False]) == 20 and seen[True] == set(range(100)) - seen[False]
    held_back = X[sorted(seen[False])]
    expected = torch.nn.functional.mse_loss(network(held_back @ A.T), held_back).item()
    assert network.metadata["training"]["best_db"] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("kind", [nn.NDRT, nn.LISTA])
def test_hidden_measurements_do_not_reach_the_network(kind):
    pairs, y = [], X[:4] @ A.T
    objective = Objective(lambda *pair: pairs.append(pair) or pair[0].sum(dim=1), supervised=False)
    objective.errors(slow(kind), None, y, None, torch.Generator())
    is_hidden = torch.isin(y, pairs[0][1])
    objective.errors(slow(kind), None, y + is_hidden, None, torch.Generator())
    assert is_hidden.sum() == 4 * 2
    torch.testing.assert_close(pairs[1], (pairs[0][0], pairs[0][1] + 1))


@pytest.mark.parametrize("kind", [nn.NDRT, nn.NDRTP])
def test_a_matrix_is_learned_from_examples_with_a_report(kind):
    start = slow(kind, torch.nn.Parameter(A.clone()))
    network = unrolled.fit(A, x=signals(300), network=start, max_steps=30, progress=False)
    assert torch.equal(start.A, A) and (network.A - A).abs().max() > 1e-3 and error(network) < error(start)


def test_a_parametrized_matrix_is_learned_within_its_range():
    start = slow(nn.NDRT, torch.nn.Parameter(A.clone()))
    torch.nn.utils.parametrize.register_parametrization(start.matrix, "A", torch.nn.ReLU())
    network = unrolled.fit(start.A, x=X, network=start, max_steps=10, progress=False)
    assert network.A.min() == 0 and (network.A - start.A).abs().max() > 1e-3


def test_fit_says_that_it_keeps_a_parameter_fixed(caplog):
    network = unrolled.fit(torch.nn.Parameter(A.clone()), x=X, network=slow(), max_steps=1, progress=False)
    assert torch.equal(network.A, A) and "keeps A fixed" in caplog.text


@pytest.fixture(scope="module")
def simulated_device():
    """Torch's lazy tensors run on the CPU, but like a GPU's they refuse NumPy, and the CPU's as operands."""
    pytest.importorskip("torch._lazy.ts_backend").init()
    return torch.device("lazy:0")


@pytest.mark.parametrize("kind", [nn.NDRT, nn.LearnedThresholding])
def test_training_on_a_simulated_device_equals_that_on_the_cpu(kind, simulated_device):
    def weights(device):
        start = kind(A, K, depth=2, learnable=True)
        network = unrolled.fit(A, X[:10] @ A.T, network=start, device=device, max_steps=1, progress=False)
        assert {each.device for each in (network.A, *network.parameters())} == {torch.device(device)}
        return network.metadata["training"]["latest_db"], [each.cpu() for each in network.parameters()]

    torch.testing.assert_close(weights(simulated_device), weights("cpu"), atol=1e-3, rtol=1e-3)


class Once(IterableDataset):
    def __init__(self):
        self.rows = iter(X @ A.T)

    def __iter__(self):
        return self.rows


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"y": DataLoader(TensorDataset(X, X @ A.T), 8)},
            r"batch 0 of the loader, which gives y or \(y, x\)",
        ),
        ({"y": DataLoader([{"y": A[:, 0]}])}, "It has a dict"),
        ({"y": DataLoader([])}, "not zero is 0"),
        ({"y": DataLoader(Once(), 8)}, "give them again"),
        ({"y": TensorDataset(X @ A.T)}, "goes in one DataLoader"),
        ({"network": torch.nn.Linear(M, N)}, "network is a Linear"),
        ({"network": nn.NDRT(A, K)}, "learnable=True"),
        ({"threshold": torch.nn.ReLU()}, "Leave one out"),
        ({"objective": "squared"}, "Did you mean 'squared_error'"),
        ({"objective": lambda estimate, truth: 1.0}, "returned a float"),
        ({"objective": lambda estimate, truth: truth.sum()}, "without a gradient"),
        ({"device": "cuda:99"}, "device is 'cuda:99'"),
        ({"device": "gpu"}, "device is 'gpu'"),
    ],
)
def test_bad_parts_are_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        unrolled.fit(A, **{"y": X @ A.T, "network": slow(), "max_steps": 1, "progress": False} | arguments)
