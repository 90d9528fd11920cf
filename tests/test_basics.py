import importlib
import json
import sys
from datetime import date

import numpy as np
import pandas as pd
import pytest

from carrywise.tables import percent, to_json, write_csv
from carrywise.units import HOUR, parse_duration, parse_time
from tests.conftest import require_loopback


@pytest.mark.parametrize(
    "when",
    ["2024-01-01", "2024-01-01T02:00+02:00", date(2024, 1, 1), pd.Timestamp("2024-01-01")],
)
def test_times_are_utc(when):
    assert parse_time(when) == 1_704_067_200_000


def test_durations():
    assert parse_duration("1d") == parse_duration("24H") == 24 * HOUR


def test_json_is_strict():
    value = {"a": np.array([1, np.nan]), "b": (np.float64("inf"), np.int64(2))}
    assert json.loads(to_json(value)) == {"a": [1, None], "b": [None, 2]}


def test_what_rounds_to_zero_has_no_sign():
    assert [percent(-1e-9), percent(-1e-3), percent(np.nan)] == ["0.00%", "-0.10%", "-"]


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "@x", 'a,"b"'], "value": [-1.5, 0.25, np.nan]})
    write_csv(frame, tmp_path / "table.csv")
    back = pd.read_csv(tmp_path / "table.csv")
    assert back["'=name"].tolist() == ["'=1+1", "'@x", 'a,"b"']
    np.testing.assert_array_equal(back["value"], frame["value"])


def test_cached_machine_code_follows_a_change_in_what_it_inlines(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "outer_loop.py").write_text(
        "from carrywise.jit import compiled\nfrom inner_step import fee\n"
        "@compiled\ndef run(): return fee()"
    )
    for fee in (1, 2):
        (tmp_path / "inner_step.py").write_text(
            f"from carrywise.jit import inlined\n@inlined\ndef fee(): return {fee}"
        )
        assert importlib.import_module("outer_loop").run() == fee
        del sys.modules["outer_loop"], sys.modules["inner_step"]
    assert list((tmp_path / "cache").rglob("*.nbc"))


@pytest.mark.parametrize("host", ["venue.invalid", "192.0.2.1", "2001:db8::1"])
def test_the_guard_refuses_all_but_loopback(host):
    # The rule is called directly, so nothing is sent or looked up.
    require_loopback("127.0.0.1")
    with pytest.raises(pytest.fail.Exception, match="Only loopback"):
        require_loopback(host)
