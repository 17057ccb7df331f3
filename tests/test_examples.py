"""The examples run as they stand, and their answers are as good as docs/examples.md says."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path):
    def run_example(name):
        example, picture = runpy.run_path(str(EXAMPLES / f"{name}.py")), tmp_path / "picture.png"
        outcome = example["main"](picture)
        assert imread(picture)[..., :3].std() > 0.05
        return example, outcome

    return run_example


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_unmixing_gives_abundances_better_than_nnls(run):
    _, (truth, estimates, bands) = run("unmixing")
    found = estimates["pruned"]
    assert found.min() >= 0
    np.testing.assert_allclose(found.sum(axis=1), 1)
    assert relative_error(found, truth) < min(0.06, relative_error(estimates["NNLS"], truth) / 2)
    assert relative_error(estimates["joint"], truth) < relative_error(found, truth)
    np.testing.assert_array_equal(bands.result.atoms, np.flatnonzero(truth.any(axis=0)))
    assert 0.9 < ((bands.low <= truth) & (truth <= bands.high))[truth > 0].mean() < 0.98


def test_a_chosen_penalty_finds_the_myelin_fraction_better_than_nnls(run):
    _, fractions = run("decay_curves")
    errors = {name: np.sqrt(np.mean((found - 0.15) ** 2)) for name, found in fractions.items()}
    assert max(errors['ridge="auto"'], errors['smooth="auto"']) < 0.055 < errors["prune=False"]


def test_the_poisson_loss_finds_signatures_better_than_least_squares(run):
    _, (truth, estimates) = run("counts")
    mistakes = {name: np.sum((found > 0) != (truth > 0)) for name, found in estimates.items()}
    assert mistakes["Poisson, pruned"] < min(0.15 * np.sum(truth > 0), mistakes["least squares, pruned"])


def test_pooled_testing_finds_every_carrier_and_the_contaminated_pool(run):
    example, (loads, estimates, contaminated, residual) = run("pooled_testing")
    members = (example["design_pools"]() > 0).astype(float)
    assert np.triu(members.T @ members, 1).max() == 1
    called = {name: found > example["POSITIVE"] for name, found in estimates.items()}
    assert called["1-norm"][loads > 0].all()
    assert called["1-norm"][loads == 0].sum() <= 2 < called["least squares"][loads == 0].sum()
    assert residual.argmax() == contaminated


def test_image_recovery_is_exact_where_least_squares_is_not(run):
    _, (images, result) = run("image_recovery")
    assert result.converged.all()
    assert relative_error(images["unrolled.solve"], images["original"]) < 1e-8
    assert relative_error(images["least squares"], images["original"]) > 0.3


def test_the_microscope_example_runs_to_its_picture(tmp_path, monkeypatch):
    monkeypatch.setattr("unrolled.training.fitting._assessed", lambda *_: {"helped": None, "summary": ""})
    found, network = runpy.run_path(str(EXAMPLES / "microscope.py"))["main"](tmp_path / "picture.png", 2)
    assert network.loss == "poisson" and found["fit, then solve"].shape == found["solve"].shape == (128, 128)
    assert imread(tmp_path / "picture.png")[..., :3].std() > 0.05


def test_digits_begin_to_come_back_after_a_few_steps(tmp_path, monkeypatch):
    pytest.importorskip("mlxtend")
    monkeypatch.setattr("unrolled.training.budget._HELD_BACK", (8, 8))
    exact, network = runpy.run_path(str(EXAMPLES / "digits.py"))["main"](tmp_path / "picture.png", 30, 40)
    assert exact["fit, then solve"] > exact["solve"] and network.metadata["report"]["signals"] == 8
    assert imread(tmp_path / "picture.png")[..., :3].std() > 0.05
