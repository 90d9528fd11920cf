"""What a leg's volume counts, and where its prices stop meaning what they did."""

import time

import numpy as np
import pytest

from carrywise.data.readers.files import read_market
from carrywise.errors import InputError
from carrywise.units import HOUR
from tests.data.sample import assert_holds, messages, tables

PRICES = ["open", "high", "low", "close"]


@pytest.fixture
def market():
    return tables()


@pytest.mark.parametrize("scale", [1e-4, 1 / 30, 1])
@pytest.mark.parametrize(
    "columns",
    [
        {"Volume": "coins", "Volume Base Asset": "money"},
        {"volume": "money", "turnover": "coins"},
        {"volume": "inverse", "quote_volume": "coins"},
        {"vol": "tenths", "amount": "coins", "turnover": "money"},
        {"volume": "thousands", "quote_volume": "money"},
        {"volume": "inverse", "homeNotional": "coins"},
    ],
    ids=str,
)
def test_volume_is_in_coins_whatever_its_columns_are_called(market, columns, scale):
    for leg in ("spot", "perp"):
        market[leg][PRICES] *= scale
    perp = market["perp"]
    coins, money = perp["volume"], perp["volume"] * perp["close"]
    kinds = {"coins": coins, "money": money, "inverse": money / 100}
    kinds |= {"tenths": 10 * coins, "thousands": coins / 1000}
    for order in (1, -1):
        named = {name: kinds[kind] for name, kind in list(columns.items())[::order]}
        given = perp.drop(columns="volume").assign(**named)
        assert_holds(read_market(**{**market, "perp": given}), market)


@pytest.mark.parametrize("unit", ["money", "0.001", "10usd"])
def test_one_volume_far_from_the_other_legs_is_a_doubt(market, unit):
    perp = market["perp"]
    size = {"money": perp["close"], "0.001": 1000, "10usd": perp["close"] / 10}[unit]
    given = {**market, "perp": perp.assign(volume=perp["volume"] * size)}
    assert "--volume-unit perp=" in read_market(**given).warnings()[0]
    read = read_market(**given, volume_unit=f"perp={unit}")
    assert_holds(read, market)
    assert read.warnings() == []
    with pytest.raises(InputError, match="--volume-unit 'lots'"):
        read_market(**given, volume_unit="lots")


@pytest.mark.parametrize("leg", ["spot", "perp"])
@pytest.mark.parametrize("columns", [[], ["high"], ["high", "volume"]])
def test_a_last_candle_that_had_only_just_opened(market, leg, columns):
    cut = market[leg][:302].copy()
    assert len(read_market(**{**market, leg: cut.drop(columns=columns)})) == 302
    cut.loc[301, [*PRICES, "volume"]] = [cut["close"][300]] * 4 + [40.0]
    read = read_market(**{**market, leg: cut.drop(columns=columns)[::-1]})
    np.testing.assert_array_equal(getattr(read, leg), market[leg]["close"][:301])
    assert "saved before it closed" in messages(read, "unfinished bar")


@pytest.mark.parametrize("columns", [[], ["open", "high", "low"]])
@pytest.mark.parametrize(("volume", "bars"), [(300.0, 302), (10.0, 301)])
def test_a_last_candle_that_moved_is_kept_unless_it_hardly_traded(market, columns, volume, bars):
    cut = market["spot"][:302].copy()
    cut.loc[301, PRICES] *= 0.99
    cut.loc[301, "volume"] = volume
    read = read_market(**{**market, "spot": cut.drop(columns=columns)})
    assert len(read) == bars
    assert ["--end 2024-03-13T13:00" in each for each in read.warnings()] == [True] * (bars - 301)
    assert read.between(end="2024-03-13T13:00").warnings() == []


def test_a_quiet_coin_keeps_a_last_candle_like_its_others(market):
    spot = market["spot"]
    for row in range(434, 480, 3):
        spot.loc[row, [*PRICES, "volume"]] = [spot["close"][row - 1]] * 4 + [10.0]
    assert len(read_market(**market)) == 480


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("column", ["close_time", "confirm", "isClosed"])
def test_a_file_may_say_that_its_last_candle_had_not_closed(market, column, order):
    perp = market["perp"]
    closed = {"close_time": perp["timestamp"] + HOUR - 1, "confirm": 1, "isClosed": True}
    whole = perp.assign(**{column: closed[column]})
    assert_holds(read_market(**{**market, "perp": whole[::order]}), market)
    cut = whole.copy()
    early = {"close_time": perp["timestamp"][479] + HOUR // 2, "confirm": 0, "isClosed": False}
    cut.loc[479, column] = early[column]
    assert len(read_market(**{**market, "perp": cut[::order]})) == 479
    assert len(read_market(**{**market, "perp": [cut, whole]})) == 480


def test_the_clock_says_that_a_candle_has_not_closed(market, monkeypatch):
    now = int(market["spot"]["timestamp"][479]) + HOUR // 2
    monkeypatch.setattr(time, "time_ns", lambda: now * 1_000_000)
    assert len(read_market(**market)) == 479


@pytest.mark.parametrize("alive", [100, 460])
@pytest.mark.parametrize("has_volume", [True, False])
def test_flat_bars_and_default_funding_after_a_delisting(market, alive, has_volume):
    perp, funding = market["perp"].copy(), market["funding"].copy()
    perp.loc[alive:, [*PRICES, "volume"]] = [perp["close"][alive - 1]] * 4 + [0.0]
    funding.loc[alive // 8 + 1 :, "funding_rate"] = 1e-4
    perp = perp if has_volume else perp.drop(columns="volume")
    read = read_market(spot=market["spot"], perp=perp, funding=funding)
    assert (len(read), len(read.settlement_rate), read.stale.sum()) == (alive, alive // 8, 0)
    assert "as after a delisting" in read.warnings()[0]


def test_a_short_halt_at_the_end_is_no_delisting(market):
    market["perp"].loc[477:, [*PRICES, "volume"]] = [market["perp"]["close"][476]] * 4 + [0.0]
    assert read_market(**market).stale[-4:].tolist() == [True] * 4


def resumed(market, factor, legs=("spot", "perp"), gap=True):
    changed = {role: table.copy() for role, table in market.items()}
    for leg in legs:
        changed[leg].loc[300:, PRICES] *= factor
        changed[leg].loc[300:, "volume"] /= factor
        changed[leg].loc[290:299, "volume"] = 0.0
        changed[leg] = changed[leg].drop(index=range(290, 300) if gap else [])
    return changed


@pytest.mark.parametrize("gap", [True, False])
@pytest.mark.parametrize("factor", [1000, 0.01, 10])
def test_a_new_unit_after_a_halt_restates_the_past(market, factor, gap):
    read = read_market(**resumed(market, factor, gap=gap))
    assert "redenominated" in read.warnings()[0]
    np.testing.assert_allclose(
        read.perp[~read.stale], factor * market["perp"]["close"][~read.stale]
    )
    np.testing.assert_allclose(read.spot_volume[:200], market["spot"]["volume"][:200] / factor)


def test_a_perp_alone_may_change_its_multiple(market):
    read = read_market(**resumed(market, 1000, legs=["perp"]))
    np.testing.assert_allclose(read.perp[~read.stale], market["perp"]["close"][~read.stale])


def test_any_other_factor_is_only_a_warning(market):
    read = read_market(**resumed(market, 4))
    assert "If it is a split" in read.warnings()[0]
    assert read.perp[0] == market["perp"]["close"][0]
    assert not read.between(int(read.time[300]) + HOUR).warnings()


def test_a_small_price_cut_off_inside_its_exponent(market):
    for leg in ("spot", "perp"):
        market[leg][PRICES] *= 1e-9
    assert_holds(read_market(**market), market)
    market["spot"].loc[479, "close"] *= 1e6
    with pytest.raises(InputError, match=r"row 480, column 'close'.*exponent"):
        read_market(**market)
