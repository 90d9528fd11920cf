"""The same traps, in the many words that people's tables use for them."""

import numpy as np
import pandas as pd
import pytest

from carrywise.data.readers.files import read_market
from carrywise.errors import InputError
from carrywise.units import HOUR
from tests.data.sample import assert_holds, dated, messages, save, tables


@pytest.fixture
def market():
    return tables()


def with_funding(market, **columns):
    table = pd.DataFrame({"timestamp": market["funding"]["timestamp"], **columns})
    return read_market(**{**market, "funding": table})


@pytest.mark.parametrize(
    ("name", "longs", "shorts"),
    [
        ("funding_direction", "long", "short"),
        ("fundingPayer", "long", "short"),
        ("funding_sign", 1, -1),
        ("paid_by", "long", "short"),
        ("paid_to", "short", "long"),
        ("payee", "short", "long"),
        ("direction", "shorts paid by longs", "longs paid by shorts"),
        ("direction", "to shorts", "to longs"),
        ("flow", "long_to_short", "short_to_long"),
    ],
)
def test_who_pays(market, name, longs, shorts):
    rate = market["funding"]["funding_rate"]
    read = with_funding(market, rate=rate.abs(), **{name: np.where(rate < 0, shorts, longs)})
    assert_holds(read, market)
    assert read.warnings() == []


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("Funding Rate (%/h)", 100 / 8),
        ("funding_per_day", 3),
        ("one_hour_rate", 1 / 8),
        ("funding_weekly", 21),
        ("Funding (% p.a.)", 109_500),
        ("Funding (basis points)", 1e4),
        ("funding rate (per cent)", 100),
    ],
)
def test_units(market, name, factor):
    assert_holds(with_funding(market, **{name: market["funding"]["funding_rate"] * factor}), market)


def test_a_neighbour_that_holds_the_paid_rate(market):
    rate, price = market["funding"]["funding_rate"], market["perp"]["close"].shift().bfill()
    for columns in (
        {"funding_rate": rate + 2e-5, "realized": rate},
        {"fundingrate": rate + 2e-5, "settledrate": rate},
        {"funding_rate": rate * price[::8].to_numpy() / 3000, "relative": rate},
        {"funding_rate": None, "value": rate},
        {"funding_rate": rate, "realized": 1e4 * rate.cumsum()},  # someone's profit
    ):
        assert_holds(with_funding(market, **columns), market)


def test_a_rolling_rate_that_is_named_so_draws_no_warning(market):
    own = pd.Series(np.random.default_rng(1).normal(1e-5, 2e-5, 480))
    table = market["spot"][["timestamp"]].assign(funding_rate_8h=own.rolling(8, 1).sum())
    assert read_market(**{**market, "funding": table}).warnings() == []


@pytest.mark.parametrize(
    ("seen", "due"),
    [("observed_at", "settles_at"), ("recorded_at", "funding_time"), ("date", "next_funding")],
)
def test_snapshots(market, seen, due):
    paid = market["funding"][1:].loc[lambda table: table.index.repeat(8)]
    early = np.tile(np.arange(7, -1, -1), 59)
    table = pd.DataFrame(
        {
            seen: paid["timestamp"] - early * HOUR - 1000,
            due: paid["timestamp"],
            "funding_rate": paid["funding_rate"] + 1e-5 * early,
        }
    ).reset_index(drop=True)
    for order in (1, -1):
        assert_holds(read_market(**{**market, "funding": table.iloc[:, ::order]}), market)


def test_the_time_of_saving_is_no_snapshot(market):
    table = dated(market["funding"], "%Y-%m-%d %H:%M").rename(columns={"timestamp": "funding_time"})
    read = read_market(**{**market, "funding": table.assign(created_at="2024-03-02T00:00:00Z")})
    assert_holds(read, market)
    assert read.warnings() == []


@pytest.mark.parametrize("column", [{"funding_hours": 4}, {"cycle": "4h"}, {"interval": "PT4H"}])
def test_a_stated_interval(market, column):
    read = with_funding(market, funding_rate=market["funding"]["funding_rate"], **column)
    assert "paid every 4h" in messages(read, "missing settlements")


def test_sources_that_take_turns_are_two_venues(market):
    funding = market["funding"]
    later = funding.assign(timestamp=funding["timestamp"] + 4 * HOUR, provider="beta")
    with pytest.raises(InputError, match=r"alpha, beta.*--rows"):
        read_market(**{**market, "funding": pd.concat([funding.assign(provider="alpha"), later])})
    patched = funding.assign(provider=np.where(funding.index % 9, "archive", "api"))
    assert_holds(read_market(**{**market, "funding": patched}), market)


@pytest.mark.parametrize("name", ["token", "base", "currency", "s"])
def test_another_coin_under_a_loose_name(market, name):
    def read(coin):
        marks = {"spot": "ETH", "perp": "ETH", "funding": coin}
        return read_market(**{role: market[role].assign(**{name: marks[role]}) for role in marks})

    with pytest.raises(InputError, match=r"different coins.*BTC"):
        read("BTC")
    for same in ("ETH", "USDT"):
        assert_holds(read(same), market)


@pytest.mark.parametrize(
    "columns",
    [
        {"volume": "tenths", "base_volume": "coins"},
        {"volume_contracts": "tenths", "volume_coins": "coins"},
        {"volume": "inverse", "base_volume": "coins"},
        {"vol": "tenths", "amount": "money"},
        {"Volume ($)": "money"},
    ],
    ids=str,
)
def test_volume(market, columns):
    perp = market["perp"]
    coins, money = perp["volume"], perp["volume"] * perp["close"]
    kinds = {"coins": coins, "money": money, "inverse": money / 100, "tenths": 10 * coins}
    for order in (1, -1):
        named = {name: kinds[kind] for name, kind in list(columns.items())[::order]}
        given = perp.drop(columns="volume").assign(**named)
        assert_holds(read_market(**{**market, "perp": given}), market)


@pytest.mark.parametrize(("amount", "warns"), [(5e4, False), (5e4 * 3000, True)])
def test_open_interest_in_money_that_does_not_say_so(market, tmp_path, amount, warns):
    interest = market["funding"][["timestamp"]].assign(open_interest=amount)
    read = read_market(save(tmp_path, {**market, "open_interest": interest}))
    assert bool(messages(read, "open interest")) == warns
