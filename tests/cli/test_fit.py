"""``unrolled fit``."""

from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import unrolled
from unrolled.cli import main
from unrolled.training import fitting
from unrolled.training.module import ScheduleLearner


@pytest.fixture
def X(base, tmp_path, monkeypatch):
    """Writes labelled files with the signals in columns. The examples' labels are in another order."""
    monkeypatch.chdir(tmp_path)
    A, x, _ = base
    X = np.stack([np.roll(x, shift) for shift in range(10)])
    rows, atoms, signals = (
        [f"{kind}{i}" for i in range(count)] for kind, count in zip("ras", (30, 60, 10), strict=True)
    )
    pd.DataFrame(A, rows, atoms).to_csv("A.csv")
    pd.DataFrame(A @ X.T, rows, signals).to_csv("Y.csv")
    pd.DataFrame(X.T, atoms, signals).iloc[::-1, ::-1].to_csv("X.csv")
    return X


def test_the_model_serves_unrolled_solve(X, capsys):
    assert main(["fit", "A.csv", "Y.csv", "-o", "model.pt", "--shape", "6,10", "--max-steps", "2"]) == 0
    assert "too few signals" in capsys.readouterr().err
    assert unrolled.load("model.pt").threshold.shape == (6, 10)
    assert main(["solve", "A.csv", "Y.csv", "--method", "model.pt", "-o", "x.npy"]) == 0
    np.testing.assert_allclose(np.load("x.npy").T, X, atol=1e-8)
    assert {path.name for path in Path().iterdir()} == {"A.csv", "Y.csv", "X.csv", "model.pt", "x.npy"}


@pytest.mark.parametrize(("files", "order"), [(["A.csv", "Y.csv"], 1), (["A.csv"], -1)])
def test_examples_are_lined_up_by_their_labels(X, files, order, monkeypatch):
    monkeypatch.setattr(fitting, "fit", fit := Mock(side_effect=KeyboardInterrupt))
    main(["fit", *files, "--examples", "X.csv", "-o", "model.pt"])
    np.testing.assert_allclose(fit.call_args.kwargs["x"], X[::order])


def test_ctrl_c_still_writes_the_model(X, monkeypatch):
    monkeypatch.setattr(ScheduleLearner, "loss", Mock(side_effect=KeyboardInterrupt))
    assert main(["fit", "A.csv", "Y.csv", "-o", "model.pt"]) == 130
    assert unrolled.load("model.pt").metadata["training"]["interrupted"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("Y.csv -o model.pt --shape 7,7", "--shape is (7, 7)"),
        ("Y.csv -o model.csv", "End it in one of .pt"),
        ("-o model.pt", "Pass measurements y, --examples, or both"),
        ("-o model.pt --examples Y.csv", "needs 60 numbers for each example"),
        ("Y.csv -o model.pt --examples A.csv", "has the signals"),
    ],
)
def test_bad_input_is_refused(X, arguments, message, capsys):
    assert main(["fit", "A.csv", *arguments.split()]) == 2
    assert message in capsys.readouterr().err and not Path("model.pt").exists()


def test_a_convolution_is_fitted_from_a_table_of_traces_and_then_solved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kernel, rng = 0.7 ** np.arange(12), np.random.default_rng(0)
    A, X = unrolled.operators.Convolution(kernel, centre=0), 1.0 * (rng.random((2, 700)) < 0.03)
    Y = A @ X + 3 + 0.05 * rng.standard_normal(X.shape)
    for name, values in (("kernel", kernel), ("traces", Y.T), ("spikes", X.T)):
        np.savetxt(f"{name}.csv", values, delimiter=",")
    shared = ["kernel.csv", "traces.csv", "--convolve", "--centre", "0"]
    own = ["--examples", "spikes.csv", "--background", "constant", "--max-steps", "1"]
    assert main(["fit", *shared, *own, "-o", "model.pt"]) == 0
    assert main(["solve", *shared, "--method", "model.pt", "-o", "x.npy"]) in (0, 3)
    assert unrolled.load("model.pt").background == "constant"
    np.testing.assert_allclose(np.load("x.npy").T, unrolled.solve(A, Y, method="model.pt").x, atol=1e-4)
