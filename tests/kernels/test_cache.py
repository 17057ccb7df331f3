import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import unrolled
from unrolled.kernels import SOURCES, cache, vectors
from unrolled.kernels.compiler import kernel

INNER = "from unrolled.kernels.compiler import kernel\n@kernel\ndef inner(): return {}\n"
OUTER = (
    "from unrolled.kernels.compiler import kernel\nfrom unrolled.kernels.inner import inner\n"
    "@kernel\ndef outer(): return inner()\n"
)


@pytest.fixture
def fingerprint():
    return cache.fingerprint.__wrapped__


def test_an_upgrade_of_a_called_kernel_takes_effect(tmp_path):
    package = tmp_path / "unrolled"
    shutil.copytree(Path(unrolled.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels" / "outer.py").write_text(OUTER)
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-B", "-c", "from unrolled.kernels.outer import outer; print(outer())"]
    for value in (1, 2):
        (package / "kernels" / "inner.py").write_text(INNER.format(value))
        assert int(subprocess.check_output(command, env=environment, cwd=tmp_path)) == value
    assert len(list((tmp_path / "cache").rglob("outer.outer-*"))) == 2


@pytest.mark.parametrize(
    ("edited", "matters"),
    [("pursuit", True), ("cholesky", True), ("simd", True), ("compiler", True), ("subsets", False)],
)
def test_a_kernel_depends_on_the_files_that_it_reaches(edited, matters, fingerprint, monkeypatch):
    before, name = fingerprint("unrolled.kernels.pursuit"), f"unrolled.kernels.{edited}"
    monkeypatch.setitem(SOURCES, name, SOURCES[name] + b"\n# edited")
    assert (fingerprint("unrolled.kernels.pursuit") != before) == matters


def test_a_kernel_depends_on_constants_from_other_packages(fingerprint, monkeypatch):
    monkeypatch.setitem(SOURCES, "unrolled.kernels.new", b"from unrolled import __version__")
    before = fingerprint("unrolled.kernels.new")
    monkeypatch.setattr(unrolled, "__version__", "99")
    assert fingerprint("unrolled.kernels.new") != before


def fresh_dot():
    """A kernel that this process has not compiled yet, after one call."""
    dot = kernel(vectors.dot.source).machine_code
    assert dot(np.ones(3), np.ones(3), 3) == 3
    return dot


def test_code_is_reused_unless_it_is_damaged_and_old_code_is_evicted(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path])
    monkeypatch.setattr(cache, "_MOST_BYTES", 1e6)
    (old := tmp_path / "old.kernel").write_bytes(bytes(10**6))
    os.utime(old, (0, 0))
    assert not fresh_dot().stats.cache_hits
    assert fresh_dot().stats.cache_hits
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:100])
    assert not fresh_dot().stats.cache_hits


def test_code_for_another_processor_is_never_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path])
    codegen = fresh_dot().targetctx.codegen()
    system, name, features = codegen.magic_tuple()
    monkeypatch.setattr(type(codegen), "magic_tuple", lambda _: (system, name, features + ",+other"))
    assert not fresh_dot().stats.cache_hits
    assert len(list(tmp_path.iterdir())) == 2


def test_kernels_work_with_nowhere_to_cache_them(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file"))
    fresh_dot()
    assert not fresh_dot().stats.cache_hits


def test_a_read_only_folder_is_tried_once(tmp_path, monkeypatch):
    """Windows calls such a folder writable, and there `tempfile` tries one name after another."""
    mkdir, tries = os.mkdir, []

    def refusing(path, *arguments):
        if Path(path).parent == tmp_path / "read-only":
            tries.append(path)
            raise PermissionError(13, "Access is denied")
        mkdir(path, *arguments)

    monkeypatch.setattr(os, "mkdir", refusing)
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path / "read-only", tmp_path / "own"])
    assert cache.writable_folder() == tmp_path / "own" and len(tries) == 1
