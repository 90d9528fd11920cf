"""Staking, peg and depth: the right column and unit, and never known early."""

import numpy as np
import pandas as pd
import pytest

from carrywise.data.readers.side import read_depth, read_peg, read_staking
from carrywise.errors import InputError
from carrywise.units import DAY, parse_time

DAYS = pd.date_range("2024-03-01", periods=3)
FIRST = parse_time("2024-03-01")


def table(**columns):
    return pd.DataFrame({"date": DAYS, **columns})


@pytest.mark.parametrize("values", [[0.03, 0.04, 0.05], [3, 4, 5], ["3%", "4%", "5%"]])
def test_a_days_rate_is_known_at_its_end(values):
    series = read_staking(pd.Series(values, DAYS))
    np.testing.assert_allclose(series.value, [0.03, 0.04, 0.05])
    assert series.time[0] == FIRST + DAY
    assert read_staking(pd.Series(values, DAYS), stamped="staking=close").time[0] == FIRST


def test_the_holders_unsmoothed_rate_is_taken():
    series = read_staking(
        table(protocol_apr=4.0, staking_apr_ma7=3.3, apr_ma_7=3.2, staking_apr=3.1)
    )
    assert series.value[0] == pytest.approx(0.031)
    assert "'staking_apr', in percent" in series.notes[0]
    assert read_staking(table(apy=5.0)).value[0] == pytest.approx(np.log(1.05))


def test_staking_in_doubt():
    with pytest.raises(InputError, match="--staking-unit"):
        read_staking(table(apr=0.5))
    assert read_staking(table(apr=0.5), staking_unit="percent").value[0] == 0.005
    with pytest.raises(InputError, match=r"--column staking\.rate"):
        read_staking(table(lido_apr=3.0, rocket_apr=2.8))
    with pytest.raises(InputError, match=r"--column staking\.rate"):
        read_staking(table(funding_rate=1e-4))
    with pytest.raises(InputError, match="no staking rate"):
        read_staking(table(close=3000.0))


def test_a_peg_from_a_ratio_or_from_two_prices():
    token, coin = table(Close=[95.0, 98, 100]), table(Close=100.0)
    for peg in (read_peg(token, coin), read_peg(table(ratio=[0.95, 0.98, 1]))):
        assert peg.value.tolist() == [0.95, 0.98, 1]
        assert peg.time[0] == FIRST + DAY
    with pytest.raises(InputError, match="--peg-reference"):
        read_peg(token)


def test_depth_is_the_mean_of_the_sides_in_coins():
    assert read_depth(table(bid_depth=100.0, ask_depth=300.0)).value[0] == 200
    assert read_depth(table(depth=100.0)).value[0] == 100
    with pytest.raises(InputError, match="looks like money"):
        read_depth(table(bids_usd=1e6, asks_usd=2e6))


def test_lidos_rates(test_data):
    series = read_staking(test_data / "market" / "lido-apr.csv")
    assert (len(series.time), series.time[0]) == (958, parse_time("2022-09-01T12:25:18"))
    assert series.value[[0, -1]] == pytest.approx([0.038875, 0.027858426935])
    assert "'Lido staking APR(instant)', in percent" in series.notes[0]


def test_the_steth_discount(test_data):
    peg = read_peg(test_data / "market" / "STETH-USD.csv", test_data / "market" / "ETH-USD.csv")
    assert peg.time[-1] == parse_time("2024-12-08")
    assert peg.value[-1] == pytest.approx(4001.404052734375 / 3999.424560546875)
    assert 0.93 < peg.at(np.array([parse_time("2022-06-19")]))[0] < 0.95


def test_binances_depth(test_data):
    depth = read_depth(test_data / "market" / "binance-eth-perp-depth-1pct.csv")
    assert (len(depth.time), depth.time[0]) == (2164, parse_time("2023-01-01T08:00"))
    assert depth.value[0] == pytest.approx((57682.7 + 41771.8) / 2)


def test_a_rate_a_day_is_not_taken_for_a_rate_a_year():
    with pytest.raises(InputError, match="rate a day"):
        read_staking(table(rate=0.00009))
    assert read_staking(table(rate=0.00009), staking_unit="fraction").value[0] == 0.00009


def test_binances_depth_has_a_row_for_each_level():
    levels = {-2: 900.0, -1: 400.0, 1: 600.0, 2: 900.0}
    rows = pd.concat(table(percentage=k, depth=v, notional=3e3 * v) for k, v in levels.items())
    assert read_depth(rows).value.tolist() == [500.0] * 3
    with pytest.raises(InputError, match="different values"):
        read_depth(rows.drop(columns="percentage"))


@pytest.mark.parametrize(("near", "far"), [("1pct", "2pct"), ("100bps", "10bps"), ("1%", "0.5%")])
def test_depth_at_another_distance_is_not_taken(near, far):
    other = table(**{f"bid_{far}": 8.0, f"ask_{far}": 9.0})
    assert read_depth(other.assign(**{f"bid_{near}": 4.0, f"ask_{near}": 6.0})).value[0] == 5
    with pytest.raises(InputError, match="not the depth within 1%"):
        read_depth(other)


def test_a_zero_is_shown_in_its_refusal():
    with pytest.raises(InputError, match=r"row 2.*'0' is not above zero"):
        read_depth(table(depth=[5, 0, 6]))
