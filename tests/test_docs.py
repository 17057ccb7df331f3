"""The manual's Python samples run, its command lines compose, and its links lead somewhere."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

import unrolled
from unrolled.cli.config import compose

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def readers_folder(base, tmp_path, monkeypatch, own_methods):
    """What the samples take a reader to have: a matrix, measurements, their files and a trained model."""
    A, x, y = base
    X = np.stack([np.roll(x, shift) for shift in range(10)])
    monkeypatch.setattr("unrolled.training.budget._BUDGET", 1.0)
    monkeypatch.setattr("unrolled.training.budget._FEWEST_STEPS", 2)  # a sample need only run
    monkeypatch.chdir(tmp_path)
    genes = [f"gene {i}" for i in range(len(A))]
    pd.DataFrame(A, genes).add_prefix("atom ").to_csv("signature.csv")
    pd.DataFrame({"one": y, "two": 2 * y}, genes).to_excel("mixtures.xlsx", sheet_name="March")
    unrolled.nn.save(unrolled.nn.NDRT(A, 4, depth=2), "runs/a/model.pt")
    return {"unrolled": unrolled, "np": np, "A": A, "y": y, "X": X, "Y": X @ A.T}


# test_tutorials.py runs those, and .ci/check-wheel runs the README from a wheel and at full length.
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if samples(page) and not page.stem.startswith(("tutorial", "README"))],
    ids=lambda page: page.stem,
)
def test_python_samples_run(page, readers_folder):
    for sample in samples(page):
        exec(compile(sample, str(page), "exec"), readers_folder)


def test_the_gallery_and_the_guides_link_to_every_example():
    manual = "".join(page.read_text() for page in PAGES)
    assert [path.name for path in ROOT.glob("examples/*.py") if f"/examples/{path.name})" not in manual] == []


def test_the_pages_install_the_torch_that_make_keeps():
    pinned = re.findall(r"^torch==.*", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    assert {each for page in PAGES for each in re.findall(r"torch==\S+", page.read_text())} == {*pinned}


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    citation = OmegaConf.load(ROOT / "CITATION.cff")
    assert unrolled.__version__ == project["version"] == citation.version


def test_command_lines_compose():
    pattern = r"^(?:unrolled |python )(train|evaluate)(?:\.py)?\b(.*)$"
    lines = [
        line
        for page in PAGES
        for line in re.findall(pattern, page.read_text().replace("\\\n", ""), re.MULTILINE)
    ]
    assert len(lines) > 10
    for command, arguments in lines:
        overrides = shlex.split(arguments, comments=True)
        if not any(word.startswith("-") for word in overrides):
            assert compose(command, overrides)["output_dir"]


@every_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_diagram_of_the_packages_is_the_import_contract():
    page = (ROOT / "docs" / "architecture.md").read_text()
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]
    assert re.findall(r"^([a-z]+(?: \| [a-z]+)*)  ", page, re.MULTILINE) == contract["layers"]
    packages = {path.parent.name for path in (ROOT / "unrolled").glob("*/__init__.py")}
    assert packages <= {name for layer in contract["layers"] for name in layer.split(" | ")}
