import dataclasses
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import unrolled
from unrolled.cli import main
from unrolled.cli.evaluation_run import evaluate
from unrolled.cli.training_run import train
from unrolled.data import DataSpec, Problem
from unrolled.experiments.config import CONFIG_DIR, compose
from unrolled.nn.model_file import save
from unrolled.nn.objectives import Objective
from unrolled.nn.registry import NETWORKS

ROOT = Path(__file__).parents[2]
SMALL = ["data.m=30", "data.n=60", "data.k=8"]
SHORT = ["model.depth=3", "trainer.max_steps=4", "trainer.validate_every=2", "trainer.validation_signals=16"]
BRIEF = [
    "evaluation.signals=8",
    "evaluation.classical=[nnls]",
    "evaluation.classical_signals=2",
    "evaluation.curve_points=2",
    "evaluation.curve_signals=2",
]
TINY = [*SMALL, *SHORT, *BRIEF]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_files(monkeypatch):
    """Skip the pictures, which take longer than a tiny run."""
    monkeypatch.setattr("unrolled.evaluation.report.Comparison.write", lambda self, folder: None)


@pytest.fixture
def no_comparison(monkeypatch):
    monkeypatch.setattr("unrolled.experiments.evaluation_run.compare", Mock(return_value=Mock(rows=[])))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run made as a user makes it: its folder and what it printed."""
    home = tmp_path_factory.mktemp("home")
    command = [sys.executable, ROOT / "train.py", *TINY, "data.snr_db=40", "seed=3"]
    printed = subprocess.run(command, cwd=home, capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    (folder,) = home.glob("*/*")
    return folder, printed


def config_of(folder):
    return OmegaConf.load(Path(folder) / "config.yaml")


def test_a_run_leaves_its_files_and_prints_no_chatter(finished):
    folder, printed = finished
    results = {f"{name}.{kind}" for name in ("schedule", "comparison") for kind in ("csv", "png")}
    assert results | {"config.yaml", "last.ckpt", "best.ckpt", "model.pt"} <= {
        p.name for p in folder.iterdir()
    }
    assert "learned" in printed.stdout and "nnls" in printed.stdout
    assert all(line.startswith(("Training", "step", "Kept")) for line in printed.stderr.splitlines())
    best = torch.load(folder / "best.ckpt", weights_only=True)["state_dict"]
    for name, weight in unrolled.load(folder / "model.pt").state_dict().items():
        assert torch.equal(weight, best[f"network.{name}"])


def test_a_finished_run_is_not_overwritten(finished, capsys):
    folder, _ = finished
    before = {path: path.read_bytes() for path in folder.glob("*.*")}
    for command in ("train", "evaluate"):
        assert main([command, *TINY, f"output_dir={folder}"]) == 2
        assert "already holds a run" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in folder.glob("*.*")}


def test_evaluate_takes_what_is_not_overridden_from_the_checkpoint(finished, no_files):
    overrides = [f"checkpoint={finished[0] / 'model.pt'}", "data.k=5", "data.noise_norm=0.1", "output_dir=e"]
    assert main(["evaluate", *overrides, *BRIEF]) == 0
    config = config_of("e")
    assert (config.seed, config.data.m, config.data.k, config.data.snr_db) == (3, 30, 5, None)


def test_evaluate_needs_no_checkpoint(no_files, capsys):
    assert main(["evaluate", "experiment=ndrtp", *TINY]) == 0
    table = capsys.readouterr().out
    assert "spectral" in table and "nnls" in table and "learned" not in table
    assert "untrained ndrtp. To train it: unrolled train experiment=ndrtp" in table


def test_evaluate_reads_a_model_saved_from_python(base, no_files):
    save(unrolled.nn.NDRT(base[0], 4, depth=3), "model.pt")
    run = evaluate(compose("evaluate", ["checkpoint=model.pt", *BRIEF]))
    assert config_of(run.output_dir).data.k == 4


def test_resume_takes_its_settings_from_the_run(no_comparison, capsys):
    assert main(["train", *TINY, "model=ndrtp", "output_dir=a"]) == 0
    schedule = unrolled.load("a/model.pt").schedule()
    Path("a").rename("b")
    Path("b/model.pt").unlink()
    assert main(["train", "resume=b"]) == 0
    assert unrolled.load("b/model.pt").schedule() == schedule
    assert main(["train", "resume=b", "trainer.max_steps=7", "data.k=8"]) == 0
    assert torch.load("b/last.ckpt", weights_only=True)["global_step"] == 7
    assert main(["train", "resume=b", "data.k=9"]) == 2
    assert "data.k cannot be set with resume" in capsys.readouterr().err


def test_an_own_matrix_travels_in_the_model_and_must_not_change_under_a_run(base, no_comparison, capsys):
    np.save("A.npy", base[0])
    run = train(compose("train", [*SHORT, *BRIEF, "data.path=A.npy", "data.columns=3:", "data.k=4"]))
    np.testing.assert_allclose(run.network.A, base[0][:, 3:], rtol=1e-6)
    np.save("A.npy", 2 * base[0])
    assert main(["train", f"resume={run.output_dir}"]) == 2
    assert "has changed" in capsys.readouterr().err
    Path("A.npy").unlink()
    assert main(["evaluate", f"checkpoint={run.output_dir}", *BRIEF]) == 0


def test_own_pairs_are_trained_on_resumed_and_evaluated_on_the_same_split(no_files, capsys):
    source = Problem(DataSpec(m=30, n=60, k=(2, 7), snr_db=40), seed=1)
    x, y, _ = source.draw("train", 0, 70)
    np.savez("own.npz", A=source.A, x=x, y=y)
    files = ["data.path=own.npz:A", "data.signals=own.npz:x[:60]", "data.measurements=own.npz:y[:60]"]
    run = train(compose("train", [*SHORT, *BRIEF, *files, "model.stepsize=trace", "output_dir=a"]))
    assert "k = 2 to 7, your held-out pairs" in run.comparison.setting
    curve = [row["signals"] for row in run.comparison.success_by_k if row["method"] == "ndrt learned"]
    assert len(curve) == 2 and sum(curve) == run.comparison.rows[0]["signals"] == 6
    again = evaluate(compose("evaluate", ["checkpoint=a", *BRIEF]))
    np.testing.assert_array_equal(again.comparison.scores[0].error_db, run.comparison.scores[0].error_db)
    assert main(["train", "resume=a", "trainer.max_steps=5"]) == 0
    assert main(["evaluate", "checkpoint=a", "seed=1"]) == 2
    assert "would test on training signals" in capsys.readouterr().err
    np.savez("own.npz", A=source.A, x=x[::-1], y=y[::-1])
    for command in (["train", "resume=a"], ["evaluate", "checkpoint=a"]):
        assert main(command) == 2
        assert "has changed" in capsys.readouterr().err


def test_a_rival_interrupted_and_resumed_is_what_its_own_run_gives(no_files, monkeypatch):
    alone = train(compose("train", [*TINY, "model=rht", "trainer.learning_rate=0.1"])).network
    real, calls = Objective.loss, iter(range(6, -1, -1))
    settings = ["rivals=[rht]", "+rival_settings.rht.trainer.learning_rate=0.1", "output_dir=a"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Objective, "loss", lambda *given: 1 / next(calls) and real(*given))
        train(compose("train", [*TINY, *settings]))
    resumed = train(compose("train", ["resume=a"]))
    assert unrolled.load("a/rht/model.pt").schedule() == alone.schedule()
    for run in (resumed, evaluate(compose("evaluate", ["checkpoint=a", *BRIEF]))):
        assert [row["method"] for row in run.comparison.rows[:2]] == ["ndrt learned", "rht learned"]


def test_training_ends_with_its_sweep_which_a_resume_keeps(no_comparison, capsys):
    sweep = ["methods=[nnls]", "sweep.trials=1", "workers=1", "output_dir=a"]
    assert main(["train", *TINY, *sweep]) == 0
    cells = Path("a/sweep/cells.jsonl").read_text()
    assert "ndrt learned" in cells and "nnls" in cells
    assert main(["train", "resume=a"]) == 0 and main(["evaluate", "resume=a/sweep"]) == 0
    assert main(["train", "resume=a", "trainer.max_steps=5"]) == 0
    assert Path("a/sweep_at_step_4/cells.jsonl").read_text() == cells
    assert Path("a/sweep/cells.jsonl").exists()


def test_a_sweep_gives_each_job_a_folder(no_comparison):
    assert main(["train", *TINY, "--multirun", "seed=1,2", "output_dir=sweep"]) == 0
    assert [config_of(f"sweep/{job}").seed for job in (0, 1)] == [1, 2]
    assert unrolled.load("sweep/0/model.pt").schedule() != unrolled.load("sweep/1/model.pt").schedule()


@pytest.mark.parametrize("name", NETWORKS)
def test_every_network_trains_from_its_yaml_file(name, no_comparison):
    run = train(compose("train", [f"model={name}", *TINY, "trainer.dtype=float64"]))
    record = unrolled.load(run.output_dir / "model.pt").metadata["training"]
    assert run.network.name == name and run.network.A.dtype == torch.float64
    assert record["best_db"] <= record["start_db"] and record["skipped_steps"] == 0


def test_a_fixed_schedule_is_saved_without_training(no_comparison):
    run = train(compose("train", [*TINY, "model.learnable=false", "model.stepsize=1.5"]))
    assert unrolled.load(run.output_dir / "model.pt").schedule()["stepsize"] == pytest.approx([1.5] * 3)


@pytest.mark.parametrize(
    "override",
    [
        "data.kk=3",
        "data.k=-1",
        "data.k=[1",
        "+data.extra=1",
        "data.path=absent.npy",
        "model=absent",
        "model.name=absent",
        "model.depth=0",
        "model.stepsize=fast",
        "model.eps=-1",
        "model.momentum=maybe",
        "+model._target_=builtins.print",
        "trainer.max_steps=many",
        "trainer.learning_rate=0",
        "trainer.dtype=half",
        "evaluation.classical=[absent]",
        "evaluation.classical=nnls",
        "evaluation.classical=[nuirls]",
        "evaluation.signals=0",
        "evaluation.curve_points=1.5",
        "evaluation.tolerance=0",
        "trainer.layerwise=maybe",
        "trainer.overrun=-1",
        "data.signals=absent.npy",
        "data.measurements=y.npy",
        "rivals=[absent]",
        "rivals=[ndrt]",
        "+rival_settings.absent=1",
        "methods=[absent]",
        "seed=-1",
        "resume=absent",
        "+extra=1",
    ],
)
def test_a_bad_setting_is_named_and_nothing_is_written(override, capsys):
    assert main(["train", *TINY, override]) == 2
    message = capsys.readouterr().err
    assert all(part in message for part in override.partition("=")[0].lstrip("+").split("."))
    assert len(message) < 350 and not list(Path().iterdir())


def test_the_data_group_is_the_data_spec():
    fields = dataclasses.asdict(DataSpec())
    assert compose("train")["data"] == fields
    assert compose("evaluate")["data"].keys() == fields.keys()


@pytest.mark.parametrize("path", sorted(CONFIG_DIR.glob("experiment/*.yaml")), ids=lambda path: path.stem)
def test_an_experiment_serves_both_commands(path):
    configs = [compose(command, [f"experiment={path.stem}"]) for command in ("train", "evaluate")]
    assert configs[0]["model"] == configs[1]["model"]
    assert configs[0]["data"]["k"] == configs[1]["data"]["k"]
    assert configs[0]["data"].keys() == compose("train")["data"].keys()


@pytest.mark.parametrize("experiment", ["ndrt_convolution", "ndrt_fourier"])
def test_a_run_on_an_operator_resumes_and_is_evaluated_with_no_dense_matrix(
    experiment, no_files, monkeypatch
):
    monkeypatch.setattr("unrolled.nn.operators.base.dense_columns", None)
    monkeypatch.setattr("unrolled.nn.operators.dense.dense_columns", None)
    brief = [*BRIEF, "evaluation.solve=false"]
    problem = ["data.m=16", "data.n=64", "data.shape=[8,8]", "data.k=2", "model.stepsize=trace"]
    plain = ["model.depth=2", "model.momentum=false", "model.width=null", "trainer.max_steps=2"]
    assert main(["train", f"experiment={experiment}", *problem, *plain, *brief, "output_dir=a"]) == 0
    longer = train(compose("train", ["resume=a", "trainer.max_steps=3"]), ["resume", "trainer.max_steps"])
    again = evaluate(compose("evaluate", ["checkpoint=a", *brief]))
    assert again.comparison.rows[0]["mean_db"] == longer.comparison.rows[0]["mean_db"]
    assert again.network(np.ones(again.network.matrix.layout.y_shape)).shape == (8, 8)
