"""The rate that was paid, among columns that look like it."""

import json

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from carrywise.data.readers.files import read_market
from carrywise.data.readers.side import read_staking
from carrywise.errors import InputError
from carrywise.units import DAY, HOUR
from tests.data.sample import START, assert_holds, dated, messages, tables, wide


@pytest.fixture
def market():
    return tables()


@pytest.fixture
def hourly(market):
    rate = np.random.default_rng(1).normal(1e-5, 2e-5, 480)
    funding = pd.DataFrame({"timestamp": market["spot"]["timestamp"], "funding_rate": rate})
    return {**market, "funding": funding}


def assert_reads(market, columns, **hints):
    """Both orders of some columns, beside the time, give the market's own funding."""
    time = {"timestamp": market["funding"]["timestamp"]}
    for order in (1, -1):
        table = pd.DataFrame({**time, **dict(list(columns.items())[::order])})
        read = read_market(**{**market, "funding": table}, **hints)
        assert_holds(read, market)
    return read


@pytest.mark.parametrize(
    ("own", "longer"),
    [
        ("interest_1h", "interest_8h"),
        ("interest1h", "fundingRate"),
        ("rate_1h", "rate_8h"),
        ("hourly_rate", "funding_rate"),
        ("funding_rate", "fundingRate8h"),
        ("Funding per hour", "Funding per day"),
    ],
)
def test_the_hours_own_rate_beside_a_longer_one(hourly, own, longer):
    rate = hourly["funding"]["funding_rate"]
    assert_reads(hourly, {own: rate, longer: rate.rolling(8, min_periods=1).sum()})


@pytest.mark.parametrize("suffix", ["", ".json", ".csv", ".parquet"])
def test_the_hours_own_rate_in_ccxts_info(tmp_path, hourly, suffix):
    time, rate = (hourly["funding"][name] for name in ("timestamp", "funding_rate"))
    rows = [
        {"info": {"interest_1h": repr(r), "timestamp": t}, "timestamp": t, "fundingRate": 8 * r}
        for t, r in zip(time, rate, strict=True)
    ]
    path, frame = tmp_path / f"funding{suffix}", pd.DataFrame(rows)
    writers = {".csv": frame.to_csv, ".parquet": frame.to_parquet}
    writers.get(suffix, lambda path: path.write_text(json.dumps(rows)))(path)
    assert_holds(read_market(**{**hourly, "funding": path if suffix else rows}), hourly)


def test_a_repeated_rate_beside_its_hourly_share_is_still_paid_at_its_settlements(market):
    table = wide(market)
    assert_holds(read_market(table.assign(funding_hourly=table["funding_rate"] / 8)), market)


@pytest.mark.parametrize("price", [1e-5, 1e-3, 1])
@pytest.mark.parametrize(
    ("fraction", "money"),
    [("relativeFundingRate", "fundingRate"), ("rate_x", "funding"), ("fr_x", "funding")],
)
def test_money_for_a_coin_beside_the_fraction(market, price, fraction, money):
    for leg in ("spot", "perp"):
        market[leg][["open", "high", "low", "close"]] *= price
    rate = market["funding"]["funding_rate"]
    assert_reads(market, {fraction: rate, money: rate * market["perp"]["open"][::8].to_numpy()})


def test_money_alone_is_divided_by_the_price(market):
    price = market["perp"]["close"].shift().bfill()[::8].to_numpy()
    read = assert_reads(market, {"funding_per_coin": market["funding"]["funding_rate"] * price})
    assert "divided by the perp's price" in read.warnings()[0]


@pytest.mark.parametrize(
    ("settled", "forecast"),
    [
        ("real_funding_rate", "funding_rate"),
        ("actualRate", "fundingRate"),
        ("paid_rate", "funding_rate"),
        ("rate", "funding_forecast"),
        ("funding", "indicative_funding_rate"),
    ],
)
def test_a_forecast_beside_the_settled_rate(market, settled, forecast):
    rate = market["funding"]["funding_rate"]
    assert_reads(market, {settled: rate, forecast: rate + 2e-5})


@pytest.mark.parametrize("blank", [None, "", "null", 0.0])
def test_a_preferred_column_that_is_empty(market, blank):
    rate = market["funding"]["funding_rate"]
    assert_reads(market, {"realized_rate": blank, "funding_rate": rate})


def test_a_neighbour_fills_blanks_only_if_it_agrees_elsewhere(market):
    rate = market["funding"]["funding_rate"]
    partly = rate.where(rate.index < 55)
    read = assert_reads(market, {"realized_rate": partly, "funding_rate": rate})
    assert "is empty in 5 rows" in messages(read, "read")
    forecast = market["funding"].assign(realized_rate=partly, funding_rate=rate + 2e-5)
    assert len(read_market(**{**market, "funding": forecast}).settlement_rate) == 54


@pytest.mark.parametrize(
    ("name", "longs_pay", "shorts_pay"),
    [
        ("direction", "long", "short"),
        ("who", "LONGS_PAY_SHORTS", "SHORTS_PAY_LONGS"),
        ("receiver", "short", "long"),
        ("sign", 1, -1),
        ("longs_pay", True, False),
        ("is_negative", "no", "yes"),
    ],
)
def test_an_unsigned_rate_with_a_direction(market, name, longs_pay, shorts_pay):
    rate = market["funding"]["funding_rate"]
    side = np.where(rate > 0, longs_pay, shorts_pay)
    assert_reads(market, {"rate": rate.abs(), name: side})
    assert_reads(market, {"rate": rate, name: side})  # a sign is never applied twice


def test_a_direction_that_is_not_understood(market):
    funding = market["funding"].abs().assign(direction=["a", "long"] * 30)
    with pytest.raises(InputError, match=r"row 1, column 'direction'.*which side pays"):
        read_market(**{**market, "funding": funding})


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("funding_rate_daily", 3),
        ("Funding rate per day (%)", 300),
        ("rate_24h", 3),
        ("fundingRateHourly", 1 / 8),
        ("funding_8h_bps", 1e4),
        ("funding_apr", 1095),
        ("annualized_funding_pct", 109500),
    ],
)
def test_a_unit_in_the_header(market, name, times):
    read = assert_reads(market, {name: market["funding"]["funding_rate"] * times})
    assert read.warnings() == []


def test_hourly_rows_pay_what_their_header_says(market, hourly):
    assert_reads(hourly, {"funding_rate_8h": hourly["funding"]["funding_rate"] * 8})
    hourly["funding"]["funding_rate"] = wide(market)["funding_rate"] / 8
    assert_reads(hourly, {"funding_rate_hourly": hourly["funding"]["funding_rate"]})
    assert_holds(read_market(wide(market).rename(columns={"funding_rate": "funding_8h"})), market)


def workbook(path, header, times, values, number_format):
    book = Workbook()
    book.active.append(["Time", header])
    for row in zip(times, values, strict=True):
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = number_format
    book.save(path)
    return path


@pytest.mark.parametrize(("shown", "times"), [("0.00%", 1), ('0.00"%"', 100), ("General", 100)])
def test_cells_formatted_as_percentages_hold_fractions(tmp_path, market, shown, times):
    time, rate = dated(market["funding"]).T.to_numpy()
    path = workbook(tmp_path / "f.xlsx", "Funding (%)", time, rate * times, shown)
    assert_holds(read_market(**{**market, "funding": path}), market)
    path = workbook(tmp_path / "s.xlsx", "APR (%)", time, [0.035 * times] * 60, shown)
    np.testing.assert_allclose(read_staking(path).value, 0.035)


def days(**columns):
    return pd.DataFrame({"timestamp": START + DAY * np.arange(30) + HOUR, **columns})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rate_daily", 0.0365 / 365),
        ("daily yield (%)", 0.01),
        ("daily_apr", 3.65),
        ("apr_bps", 365),
    ],
)
def test_a_unit_in_a_staking_files_header(name, value):
    np.testing.assert_allclose(read_staking(days(**{name: value})).value, 0.0365)


@pytest.mark.parametrize("name", ["exchange_rate", "rate", "sharePrice", "value"])
def test_an_exchange_rate_is_not_a_yield(name):
    table = days(**{name: 1.16 * np.exp(0.03 * np.arange(30) / 365)})
    with pytest.raises(InputError, match=rf"exchange rate.*--column staking\.index={name}"):
        read_staking(table)
    np.testing.assert_allclose(read_staking(table, column={"staking.index": name}).value, 0.03)
    np.testing.assert_allclose(read_staking(table.assign(net_apr=3.1)).value, 0.031)


@pytest.mark.parametrize("cut", ["5.304e-0", "5.304e-", "5.304e", "5.304"])
def test_a_cell_cut_off_inside_its_exponent_is_named(tmp_path, market, cut):
    path = tmp_path / "a.csv"
    path.write_text(market["funding"][:-1].to_csv(index=False) + f"{START + 472 * HOUR},{cut}")
    with pytest.raises(InputError, match=r"row 61, column 'funding_rate'.*exponent") as refusal:
        read_market(**{**market, "funding": path})
    assert "--funding-unit" not in str(refusal.value)
    path.write_text(days(apr=0.031).to_csv(index=False) + f"{START + 40 * DAY},{cut}")
    with pytest.raises(InputError, match=r"row 32, column 'apr'.*exponent"):
        read_staking(path)


@pytest.mark.parametrize(
    ("time", "rate", "others"),
    [
        ("t", "r", {}),
        ("effectiveAt", "rate", {"price": 3000.0, "ticker": "ETH-USD"}),
        ("timepoint", "fundingRate", {"symbol": "ETHUSDTM", "granularity": 28_800_000}),
        ("settleTime", "fundingRate", {"symbol": "ETH_USDT", "collectCycle": 8}),
        ("timestamp", "fundingRate", {"symbol": "ETHUSD", "fundingRateDaily": 3e-4}),
    ],
    ids=["Gate", "dYdX", "KuCoin", "MEXC", "BitMEX"],
)
def test_venues_own_names(market, time, rate, others):
    table = market["funding"].set_axis([time, rate], axis=1).assign(**others)
    read = read_market(**{**market, "funding": table[[rate, time, *others]]})
    assert_holds(read, market)
    assert read.warnings() == []


@pytest.mark.parametrize("name", ["funding_rate_usdt", "eth_usdt_funding", "coin_funding_rate"])
def test_a_currency_in_a_rates_name_does_not_make_it_money(market, name):
    assert assert_reads(market, {name: market["funding"]["funding_rate"]}).warnings() == []


def test_two_rates_whose_names_do_not_tell_are_a_warning(market):
    rate = market["funding"]["funding_rate"]
    read = assert_reads(market, {"funding_rate": rate, "funding_rate_b": rate + 3e-5})
    assert "--column funding.rate=NAME" in read.warnings()[0]


@pytest.mark.parametrize(
    ("name", "cells"),
    [("signal", ["long", "short"]), ("side", ["short"] * 2), ("direction", ["up", "down"])],
)
def test_a_position_is_not_a_direction(market, name, cells):
    market["funding"]["funding_rate"] = rate = market["funding"]["funding_rate"].abs()
    assert "have no sign" in assert_reads(market, {"rate": rate, name: cells * 30}).warnings()[0]
