"""The cache of compiled code, which outlives upgrades and is shared between machines."""

import runpy

import numba
import pytest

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


def test_code_is_reused_until_a_constant_from_another_file_changes(load):
    assert not load().stats.cache_hits
    assert load().stats.cache_hits
    assert load(3.0)(1.0) == 3


def test_code_is_not_reused_after_a_change_to_what_it_calls(load, tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "_SHARED", [tmp_path / "called.py"])
    for text in ("old", "new"):
        (tmp_path / "called.py").write_text(text)
        assert not load().stats.cache_hits


def test_two_kinds_of_processor_share_no_file(load, tmp_path, monkeypatch):
    load()
    monkeypatch.setattr(compiler, "FEATURES", "+other")
    load()
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_an_incomplete_file_is_replaced(load, tmp_path, pattern, kept):
    load()
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:kept])
    assert load()(1.0) == 2
    assert load().stats.cache_hits


def test_turning_numba_off_for_a_simulator_leaves_our_code_compiled(load, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert load().signatures
    assert numba.config.DISABLE_JIT == 1
