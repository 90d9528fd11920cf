"""The compiled cache never runs stale or damaged code, and is otherwise used."""

import importlib
import sys

import pytest

TERMS = """
from typing import NamedTuple
import numpy as np
FEE = 1
TIERS = np.array([10, 20])
SCALE = 1
KIND = np.float64
UNUSED = 0
class Pair(NamedTuple):
    spot: float
    perp: float
class Rates(NamedTuple):
    low: float
    high: float
"""
STEP = """
import jit_terms
from carrywise.jit import inlined
from jit_terms import FEE, KIND, TIERS, Rates
@inlined
def fee():
    return (FEE + TIERS[1] + KIND(0.5) + Rates(100.0, 200.0).low) * jit_terms.SCALE
"""
LOOP = """
from carrywise.jit import compiled
from jit_step import fee
@compiled
def run(pairs):
    return fee() + pairs[0].spot
"""
FIRST = 1 + 20 + 0.5 + 100 + 1000


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the loop afresh, and give its result and whether it came from the cache."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "jit_step.py").write_text(STEP)
    (tmp_path / "jit_loop.py").write_text(LOOP)

    def run(terms=TERMS):
        (tmp_path / "jit_terms.py").write_text(terms)
        importlib.invalidate_caches()
        try:
            loop = importlib.import_module("jit_loop").run
            pair = sys.modules["jit_terms"].Pair(spot=1000.0, perp=2000.0)
            return loop((pair,)), bool(loop.stats.cache_hits)
        finally:
            for name in ("jit_loop", "jit_step", "jit_terms"):
                sys.modules.pop(name, None)

    assert run() == (FIRST, False)
    return run


def test_an_edit_two_modules_away_is_compiled_in(run):
    for old, new, result in [
        ("FEE = 1", "FEE = 2", FIRST + 1),
        ("[10, 20]", "[10, 30]", FIRST + 10),
        ("SCALE = 1", "SCALE = 2", 2 * FIRST - 1000),
        ("np.float64", "np.int64", FIRST - 0.5),
        ("low: float\n    high", "high: float\n    low", FIRST + 100),
        ("spot: float\n    perp", "perp: float\n    spot", FIRST),
    ]:
        assert run(TERMS.replace(old, new)) == (result, False), new


def test_an_edit_that_the_loop_never_sees_keeps_the_cache(run):
    assert run(TERMS.replace("UNUSED = 0", "UNUSED = 1  # and a comment")) == (FIRST, True)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_rebuilt(run, tmp_path, suffix):
    (file,) = (tmp_path / "cache").rglob(f"*.{suffix}")
    whole = file.read_bytes()
    half = len(whole) // 2
    for damaged in (b"", whole[:half], whole[:half] + bytes([whole[half] ^ 1]) + whole[half + 1 :]):
        file.write_bytes(damaged)
        assert run() == (FIRST, False)
        assert run() == (FIRST, True)
