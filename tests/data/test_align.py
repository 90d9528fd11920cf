"""The grid, stale bars, findings and refusals."""

import numpy as np
import pytest

from carrywise.data.align import Candles, Funding, align, snap
from carrywise.data.readers.files import read_market
from carrywise.errors import InputError
from carrywise.units import DAY, HOUR, MINUTE
from tests.data.sample import START, assert_holds, messages, tables


@pytest.fixture
def market():
    return tables()


def moved(table, by):
    return table.assign(timestamp=table["timestamp"] + by)


def test_stale_bars_by_hand():
    time = START + HOUR * np.arange(7)
    spot = Candles(time, np.array([100.0, 100, 90, 90, 104, 105, 106]), volume=np.ones(7))
    spot.volume[3] = 0
    perp = Candles(time[[0, 1, 2, 3, 4, 6]], np.array([100.1, 100.2, 102, 103, 104.3, 106.1]))
    read = align(spot, perp, Funding(time[[0, 4]] + 15, np.array([1e-4, 2e-4])), name="hand")
    assert read.stale.tolist() == [False, False, True, True, True, True, False]
    np.testing.assert_allclose(read.spot, [100, 100, 102 / 1.002, 103 / 1.002, 104, 105, 106])
    np.testing.assert_allclose(read.basis[1:6], 0.002)
    assert read.funding.tolist() == [0, 0, 0, 2e-4, 0, 0, 0]


def test_late_stamps_snap_to_their_hour():
    assert snap(START + np.array([-1, 0, 47, 24 * MINUTE])).tolist() == [START] * 4


def test_legs_at_different_intervals(market):
    perp = market["perp"][3::4].assign(timestamp=market["perp"]["timestamp"][::4].to_numpy())
    read = read_market(**{**market, "perp": perp})
    assert read.interval == 4 * HOUR
    np.testing.assert_array_equal(read.spot, market["spot"]["close"][3::4])
    volume = market["spot"]["volume"].to_numpy().reshape(-1, 4).sum(axis=1)
    np.testing.assert_allclose(read.spot_volume, volume)


def test_a_coarser_mark_is_never_known_early(market):
    mark = moved(market["perp"][7::8], -7 * HOUR)
    mark = mark.assign(close=mark["close"] + 1, high=mark["close"] + 500)
    read = read_market(**market, mark=mark)
    np.testing.assert_allclose((read.mark - read.perp)[:8], [0, 0, 0, 0, 0, 0, 0, 1])
    assert read.mark_high[:8].max() == mark["high"].iloc[0]
    assert read.mark_high[:8].argmax() == market["perp"]["high"][:8].argmax()


def test_a_contract_on_a_thousand_coins(market):
    perp = market["perp"] * [1, 1000, 1000, 1000, 1000, 0.001]
    read = read_market(**{**market, "perp": perp}, mark=perp)
    assert_holds(read, market)
    np.testing.assert_allclose(read.mark, read.perp)


@pytest.mark.parametrize(
    ("role", "change", "expected"),
    [
        ("perp", lambda m: m["spot"], "identical"),
        ("perp", lambda m: m["perp"] * [1, 19, 19, 19, 19, 1], "different coins"),
        ("perp", lambda m: tables(days=40, seed=1)["perp"], "different coins"),
        ("perp", lambda m: moved(m["perp"], 99 * DAY), "do not overlap"),
        ("perp", lambda m: moved(m["perp"], 30 * MINUTE), "do not line up"),
        ("perp", lambda m: m["perp"][:1], "fewer than two"),
        ("mark", lambda m: m["perp"] * [1, 19, 19, 19, 19, 1], "another coin"),
        ("funding", lambda m: moved(m["funding"], 99 * DAY), "does not overlap"),
        ("funding", lambda m: m["funding"].drop(index=range(20, 80)), "too patchy"),
    ],
)
def test_refusals(role, change, expected):
    market = tables(days=40)
    with pytest.raises(InputError, match=expected):
        read_market(**{**market, role: change(market)})


def test_no_bar_is_kept_that_funding_does_not_cover(market):
    read = read_market(**{**market, "funding": market["funding"][15:45]})
    assert (read.time[0], read.time[-1]) == (START + 113 * HOUR, START + 352 * HOUR)
    assert len(read.settlement_time) == 30
    assert "left out" in read.warnings()[0]


def test_missing_settlements_warn_only_where_they_fall(market):
    read = read_market(**{**market, "funding": market["funding"].drop(index=[30, 31])})
    assert "2 funding settlements are missing" in read.warnings()[0]
    assert read[:200].warnings() == []
    assert not messages(read, "funding interval")


@pytest.mark.parametrize(("hours", "late"), [(1, "perp"), (-1, "spot"), (7, "perp"), (-13, "spot")])
def test_shifted_legs(market, hours, late):
    read = read_market(**{**market, "perp": moved(market["perp"], hours * HOUR)})
    assert f"The {late} bars are shifted {abs(hours)}h later" in messages(read, "shift")


def test_a_shift_in_one_month_of_many():
    market = tables(days=200)
    market["perp"].loc[2000:2700, "close"] = market["perp"]["close"].shift()
    read = read_market(**market)
    assert "shifted 1h" in messages(read, "shift")
    assert not any("shifted" in warning for warning in read[:1500].warnings())


def test_gaps_outliers_and_filled_prices(market):
    market["spot"] = market["spot"].drop(index=range(100, 103))
    market["perp"].loc[200, "close"] *= 1.1
    market["perp"].loc[300:310, "close"] = market["perp"]["close"][300]
    read = read_market(**market)
    assert "lacks 3 of its bars, in 1 gap" in messages(read, "gaps")
    assert "basis jumps by +10.0% at 2024-03-09 09:00" in messages(read, "outliers")
    assert "perp price does not move for 10h" in messages(read, "frozen")


@pytest.mark.parametrize(
    ("interval", "factor", "legs", "doubted"),
    [
        (DAY, 0.6, ["spot", "perp"], False),  # as SOL on 2021-05-19
        (DAY, 0.1, ["spot", "perp"], True),
        (DAY, 0.6, ["spot"], True),
        (HOUR, 0.6, ["spot", "perp"], True),
    ],
)
def test_a_crash_that_both_legs_share_can_last_a_day(interval, factor, legs, doubted):
    market = tables(days=60)
    for leg in ("spot", "perp"):
        market[leg] = market[leg][:: interval // HOUR].reset_index(drop=True)
    for leg in legs:
        market[leg].loc[30, "close"] *= factor
    assert ("straight back" in messages(read_market(**market), "outliers")) == doubted


def test_swapped_legs():
    market = tables(days=40)
    basis = (market["perp"]["close"] / market["spot"]["close"] - 1).to_numpy()
    market["funding"].loc[1:, "funding_rate"] = basis[7:-1:8]
    assert read_market(**market).warnings() == []
    swapped = {**market, "spot": market["perp"], "perp": market["spot"]}
    assert "swapped" in messages(read_market(**swapped), "swapped")


@pytest.mark.parametrize(("role", "factor"), [("spot", 19), ("spot", 0.05), ("perp", 1000)])
def test_one_wrong_file_among_many_is_refused(market, role, factor):
    market[role].loc[400:, "close"] *= factor
    with pytest.raises(InputError, match="contract sizes from 2024-03-17 17:00 to 2024-03-21"):
        read_market(**market)


@pytest.mark.parametrize(
    ("role", "rows", "factor", "expected"),
    [
        ("perp", slice(400, 450), 1.05, "over 2% apart in every bar from 2024-03-17 17:00"),
        ("perp", slice(400, 450), 1.0, "identical in every bar from 2024-03-17 17:00"),
        ("perp", slice(400, 405), 0.5, "beyond 10% in 6 of the bars"),
        ("mark", slice(400, 450), 0.5, "mark is over 5% from the perp"),
    ],
)
def test_a_stretch_of_wrong_prices_warns_where_it_falls(market, role, rows, factor, expected):
    market["mark"] = market["perp"].copy()
    market[role].loc[rows, "close"] = factor * market["spot"]["close"]
    read = read_market(**market)
    assert expected in " ".join(read.warnings())
    assert read[:390].warnings() == []


def test_prices_that_were_rounded(market):
    market["spot"]["close"] = market["spot"]["close"].round(-1)
    assert "spot price moves in steps of 0.3%" in messages(read_market(**market), "rounded")


def test_a_file_with_no_volume_is_a_halt_unless_all_are(market):
    spot = market["spot"]
    days = [spot[:240], spot[240:264].assign(volume=0), spot[264:]]
    stale = read_market(**{**market, "spot": days}).stale
    assert np.flatnonzero(stale).tolist() == list(range(239, 264))
    unknown = read_market(**{**market, "spot": spot.assign(volume=0)})
    assert (unknown.spot_volume, unknown.stale.any()) == (None, False)
