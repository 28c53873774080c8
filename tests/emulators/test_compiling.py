"""The cache of compiled code, which outlives upgrades and is shared between machines."""

import runpy

import numba
import pytest
from numba.core import event

from histmatch.emulators._process import compiler

SOURCE = """
from numba import types
from histmatch.emulators._process.compiler import compiled, inlined

@inlined
def times(x):
    return FACTOR * x

@compiled(types.float64)
def scale(x):
    return times(x)
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import a compiled function afresh, with a constant that comes from another file."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "loops.py").write_text(SOURCE)
    return lambda factor=2.0: runpy.run_path(
        str(tmp_path / "loops.py"), {"FACTOR": factor}, "loops"
    )["scale"]


def compiles(function):
    """Call a function, and tell whether it had to be compiled."""
    with event.install_recorder("numba:compile") as recorder:
        function(1.0)
    return bool(recorder.buffer)


def test_code_is_reused_until_a_constant_from_another_file_changes(load):
    assert compiles(load())
    assert not compiles(load())
    assert load(3.0)(1.0) == 3


def test_code_is_not_reused_after_a_change_to_what_it_calls(load, tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "_SHARED", [tmp_path / "called.py"])
    for text in ("old", "new"):
        (tmp_path / "called.py").write_text(text)
        assert compiles(load())


def test_two_kinds_of_processor_share_no_file(load, tmp_path, monkeypatch):
    load()(1.0)
    monkeypatch.setattr(compiler, "FEATURES", "+other")
    load()(1.0)
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_an_incomplete_file_is_replaced(load, tmp_path, pattern, kept):
    load()(1.0)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:kept])
    assert load()(1.0) == 2
    assert not compiles(load())


def test_turning_numba_off_for_a_simulator_leaves_our_code_compiled(load, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert compiles(load())
    assert numba.config.DISABLE_JIT == 1
