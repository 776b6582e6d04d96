"""The cache of compiled kernels, where little can be written and processors differ."""

import importlib.util
import os
import sys
import tempfile
from pathlib import Path

import numba
import pytest

from bigspatial import jit

SOURCE = "from bigspatial.jit import compiled\n\n@compiled\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports a kernel as a new process would, with the given folders read-only."""
    for name in ("package", "home", "temporary"):
        (tmp_path / name).mkdir()
    (tmp_path / "package" / "doubling.py").write_text(SOURCE)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    read_only, make_file = [], tempfile.TemporaryFile

    # Permissions do not bind root, whom CI runs as. The image's test has a real read-only disk.
    def is_writable(path, _=None):
        return not any(Path(path).is_relative_to(tmp_path / name) for name in read_only)

    def refusing(dir):
        if not is_writable(dir):
            raise PermissionError(dir)
        return make_file(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", refusing)
    monkeypatch.setattr(os, "access", is_writable)

    def forget():
        for memo in (jit.processor_tag, jit._private_folder, jit._adopt):
            memo.cache_clear()

    def start(*folders):
        read_only[:] = folders
        forget()
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "package/doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        assert module.double(4) == 8
        return module.double.stats

    yield start
    forget()


def test_a_read_only_home_still_compiles_once(start, tmp_path):
    assert not start("package", "home").cache_hits
    again = start("package", "home")
    assert again.cache_hits
    assert Path(again.cache_path).parent.stat().st_mode & 0o777 == 0o700


def test_kernels_of_a_read_only_installation_are_used(start):
    assert not start().cache_hits
    assert start("package").cache_hits
    assert start("package", "home").cache_hits


def test_a_temporary_folder_that_others_can_write_is_not_trusted(start, tmp_path):
    shared = tmp_path / "temporary" / f"bigspatial-kernels-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert start("package", "home").cache_path is None
    assert not any(shared.iterdir())


def test_another_processor_has_files_of_its_own(start, tmp_path, monkeypatch):
    start()
    monkeypatch.setattr(numba.config, "CPU_NAME", "another")
    assert not start().cache_hits
    assert len(list((tmp_path / "package/__pycache__").glob("*.nbi"))) == 2
