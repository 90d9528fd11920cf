"""Funding against the basis and the neutral rate, with no knowledge of where it came from."""

import numpy as np
import pandas as pd
import pytest

from carrywise.data.readers.files import read_market
from tests.data.sample import messages, tables


def warning(factor, neutral=0.0, basis=0.0):
    market = tables()
    market["perp"][["high", "close"]] *= 1 + basis
    rate = market["funding"]["funding_rate"] + basis
    rate[np.random.default_rng(0).random(60) < neutral] = 1e-4
    market["funding"]["funding_rate"] = rate * factor
    return messages(read_market(**market, funding_unit="fraction"), "funding scale")


@pytest.mark.parametrize("options", [{}, {"neutral": 0.4}, {"basis": 1e-3}])
def test_sound_funding_passes(options):
    assert warning(1, **options) == ""


@pytest.mark.parametrize(
    ("factor", "options", "named"),
    [
        (3, {"neutral": 0.4}, "3 times too large"),
        (1 / 8, {"neutral": 0.4}, "8 times too small"),
        (8, {}, "8 times too large"),
        (100, {}, "100 times too large"),
        (1 / 100, {}, "100 times too small"),
        (1 / 8, {"basis": 1e-3}, "8 times too small"),
    ],
)
def test_the_likely_factor_is_named(factor, options, named):
    assert named in warning(factor, **options)


@pytest.mark.parametrize(("before", "after", "way"), [(1, 100, "larger"), (100, 1, "smaller")])
def test_a_unit_that_changes_part_way(before, after, way):
    assert f"100 times {way} from 2024-03-16" in warning(np.repeat([before, after], [45, 15]))


def test_a_rolling_rate_on_hourly_rows_is_named_though_it_is_small():
    market, noise = tables(), np.random.default_rng(0).normal(0, 1e-5, 480)
    own = pd.Series(noise).ewm(alpha=0.3).mean()
    for rate, is_named in ((own, False), (own.rolling(8, 1).sum(), True)):
        market["funding"] = market["spot"][["timestamp"]].assign(funding_rate=rate)
        assert ("8 times too large" in messages(read_market(**market), "funding scale")) == is_named
