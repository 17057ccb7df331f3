"""Every folder of tests/fixtures was written by a release, and every later release must open it."""

import csv
import json
import re
import shutil
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from scipy.io import savemat

import unrolled
from unrolled import InputError
from unrolled.cli import main
from unrolled.experiments.multirun import FolderNote, summarising
from unrolled.io import read_table
from unrolled.nn.registry import NETWORKS
from unrolled.operators import Linear

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = sorted(path.parent for path in FIXTURES.glob("v*/run"))  # the others add to these
MODELS = sorted(FIXTURES.glob("v*/models/*.pt"))
ON_OPERATORS = sorted(FIXTURES.glob("v*/operators/*.pt"))
TORCH_FILES = ["models/ndrt.pt", "run/last.ckpt"]
JSON_FILES = ["run/run.json", "sweep/cells.jsonl"]
ANSWERS = ["answers/x.npz", "answers/x.mat"]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.fixture
def refusal(stored, capsys):
    """What a user is told on opening one of the stored files."""

    def opened(name):
        path = stored / name
        command = {"run": "train", "sweep": "evaluate"}.get(path.parent.name)
        if command:
            assert main([command, f"resume={path.parent}"]) == 2
            message = capsys.readouterr().err
        else:
            with pytest.raises(InputError) as error:
                (unrolled.load if path.suffix == ".pt" else read_table)(path)
            message = str(error.value)
        assert path.name in message
        return message

    return opened


def assert_tables_hold(stored_tables, folder):
    """Each stored row and column is still there. A sweep's cells are the same too, but for the times."""
    for table in stored_tables.iterdir():
        old, new = (
            list(csv.DictReader(path.read_text().splitlines())) for path in (table, folder / table.name)
        )
        assert len(old) == len(new) > 0 and old[0]["format_version"] == "1"
        for old_row, new_row in zip(old, new, strict=True):
            assert old_row.keys() <= new_row.keys()
            if stored_tables.name != "run_tables":
                assert_same_cells(old_row, new_row)


def assert_same_cells(old, new):
    for column in old:
        if "seconds" not in column and old.get("metric") != "seconds" and old[column] != new[column]:
            assert float(new[column]) == pytest.approx(float(old[column]), rel=1e-5, abs=1e-8), column


def test_every_network_has_a_stored_model():
    assert {path.stem for path in MODELS} == set(NETWORKS)


def test_the_fixtures_are_small_and_name_no_machine():
    for path in FIXTURES.glob("v*/*/*"):
        assert path.stat().st_size < 16_000
        assert not re.search(rb"/(home|work|tmp|Users)/", path.read_bytes())


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parents[1].name}-{path.stem}")
def test_a_stored_model_gives_its_stored_outputs(path):
    expected = json.loads(path.with_name("outputs.json").read_text())[path.stem]
    network = unrolled.load(path)
    iterates = network.iterates(torch.tensor(expected["y"], dtype=torch.float64)).detach()
    assert network.name == path.stem and iterates.any()
    np.testing.assert_allclose(iterates, expected["iterates"], atol=1e-7)
    assert network.metadata["config"]["data"]["k"] == network.k == 2


@pytest.mark.parametrize("path", ON_OPERATORS, ids=lambda path: f"{path.parents[1].name}-{path.stem}")
def test_a_stored_model_on_an_operator_gives_its_stored_outputs(path):
    expected = json.loads(path.with_name("outputs.json").read_text())[path.stem]
    real, imaginary = np.array(expected["y"])
    A = Linear(lambda x: 3 * x[:, ::-1], lambda y: 3 * y[:, ::-1], 6, 6) if path.stem == "functions" else None
    iterates = unrolled.load(path, A).iterates(real + 1j * imaginary if imaginary.any() else real).detach()
    assert iterates.any()
    np.testing.assert_allclose(iterates, expected["iterates"], atol=1e-7)


@pytest.mark.parametrize("jobs", sorted(FIXTURES.glob("v*/jobs")), ids=lambda path: path.parent.name)
def test_stored_jobs_give_the_stored_table(jobs, tmp_path):
    for job in jobs.iterdir():
        (tmp_path / job.stem).mkdir()
        shutil.copy(job, tmp_path / job.stem / "job.json")
    with summarising():
        FolderNote().on_multirun_start(Mock(**{"hydra.sweep.dir": tmp_path}))
    assert_tables_hold(jobs.with_name("job_tables"), tmp_path)


def assert_resumes(stored):
    assert main(["train", f"resume={stored / 'run'}"]) == 0
    resumed, unbroken = (unrolled.load(stored / name) for name in ("run/model.pt", "models/ndrt.pt"))
    assert resumed.metadata["training"]["best_step"] == 4
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=1e-7)


def test_a_stored_checkpoint_resumes_to_the_stored_model_and_tables(stored, capsys):
    assert_resumes(stored)
    assert re.findall(r"step +(\d)/4", capsys.readouterr().err) == ["4"]
    assert_tables_hold(stored / "run_tables", stored / "run")


def test_a_run_resumes_without_the_keys_that_came_after_it(stored, monkeypatch):
    monkeypatch.setattr("unrolled.experiments.evaluation_run.compare", Mock())
    record = json.loads((stored / "run/run.json").read_text())
    config = record["config"]
    del config["rivals"], config["logger"], config["data"]["decay"], config["model"]["tied"]
    del config["trainer"]["overrun"], config["evaluation"]["tolerance"]
    (stored / "run/run.json").write_text(json.dumps(record))
    assert_resumes(stored)


@pytest.mark.parametrize("lacking", [(), (("data", "decay"), ("sweep", "threshold"))])
def test_a_stored_sweep_resumes_to_the_stored_tables(stored, lacking):
    journal = stored / "sweep/cells.jsonl"
    header, cells = journal.read_text().split("\n", 1)
    header = json.loads(header)
    for group, key in lacking:
        del header["settings"]["config"][group][key]
    journal.write_text(begun := f"{json.dumps(header)}\n{cells}")
    assert main(["evaluate", f"resume={journal.parent}", "workers=1"]) == 0
    assert journal.read_text().startswith(begun) and len(journal.read_text().splitlines()) == 1 + 8
    assert_tables_hold(stored / "sweep_tables", journal.parent)


@pytest.mark.parametrize("name", [*ANSWERS, "answers/x.csv"])
def test_a_stored_answer_keeps_its_values_and_labels(stored, name):
    table = read_table(stored / name)
    np.testing.assert_array_equal(table.values, [[0, 1.5, 0.25], [2, 0, 1e-9]])
    assert (table.row_labels, table.column_labels) == (("first", "zweité"), ("a", "b", "quartz"))


@pytest.mark.parametrize("name", TORCH_FILES + JSON_FILES + ANSWERS)
@pytest.mark.parametrize("kept", [0, 0.2])
def test_a_truncated_file_is_refused(stored, refusal, name, kept):
    contents = (stored / name).read_bytes()
    (stored / name).write_bytes(contents[: int(kept * len(contents))])
    refusal(name)


@pytest.mark.parametrize("name", TORCH_FILES)
def test_one_changed_weight_is_noticed(stored, refusal, name):
    contents = torch.load(stored / name, weights_only=True)
    weight = next(iter(contents.get("weights", contents.get("state_dict")).values())).numpy().tobytes()
    damaged = (stored / name).read_bytes().replace(weight, bytes([weight[0] ^ 1]) + weight[1:])
    (stored / name).write_bytes(damaged)
    assert "damaged" in refusal(name)


@pytest.mark.parametrize(("name", "other"), [TORCH_FILES, TORCH_FILES[::-1], JSON_FILES, JSON_FILES[::-1]])
def test_a_file_of_another_kind_is_refused(stored, refusal, name, other):
    shutil.copy(stored / other, stored / name)
    assert "is not" in refusal(name)


def test_the_checkpoint_of_another_network_is_refused(stored, refusal):
    record = stored / "run/run.json"
    record.write_text(record.read_text().replace('"depth": 2', '"depth": 3'))
    assert "another network" in refusal("run/last.ckpt")


def rewrite(path, change):
    if path.suffix in (".pt", ".ckpt"):
        torch.save(change(torch.load(path, weights_only=True)), path)
    elif path.suffix in (".json", ".jsonl"):
        contents, _ = json.JSONDecoder().raw_decode(path.read_text())
        path.write_text(json.dumps(change(contents)) + "\n")
    else:
        with np.load(path.with_suffix(".npz")) as archive:
            arrays = change({key: archive[key] for key in ("x", "unrolled_format")})
        savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)


@pytest.mark.parametrize("name", TORCH_FILES + JSON_FILES + ANSWERS)
def test_a_newer_file_asks_for_an_upgrade(stored, refusal, name):
    keys = {"format_version", "unrolled_checkpoint_version", "unrolled_format"}
    rewrite(stored / name, lambda contents: contents | dict.fromkeys(keys & contents.keys(), 99))
    assert re.search("99.*Upgrade unrolled", refusal(name))


@pytest.mark.parametrize(
    ("name", "part"),
    [
        *(("models/ndrt.pt", part) for part in ("name", "k", "arguments", "weights", "matrix", "metadata")),
        *(("run/last.ckpt", part) for part in ("state_dict", "optimizer_states", "loops", "record")),
        *(("run/run.json", part) for part in ("config", "sha256")),
        ("sweep/cells.jsonl", "settings"),
        *((name, "x") for name in ANSWERS),
    ],
)
def test_an_incomplete_file_is_refused(stored, refusal, name, part):
    rewrite(stored / name, lambda contents: {key: contents[key] for key in contents if key != part})
    refusal(name)


class LeavesAMark:
    def __init__(self, mark):
        self.mark = mark

    def __reduce__(self):
        return Path.touch, (self.mark,)


@pytest.mark.parametrize("name", [*TORCH_FILES, "answers/x.npz"])
def test_a_pickle_is_refused_and_not_run(stored, refusal, tmp_path, name):
    mark = tmp_path / "mark"
    rewrite(stored / name, lambda contents: contents | {"x": LeavesAMark(mark)})
    refusal(name)
    assert not mark.exists()
    if name in TORCH_FILES:
        torch.load(stored / name, weights_only=False)
    else:
        with np.load(stored / name, allow_pickle=True) as archive:
            archive["x"]
    assert mark.exists()  # so a careless reader would have run it
