import runpy
from pathlib import Path


def test_the_example_learns_through_the_layer():
    before, after = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_model.py"))["main"]()
    assert after < before / 3
