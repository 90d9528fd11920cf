import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from carrywise.backtests.historical.backtest import backtest
from carrywise.backtests.stats.metrics import drawdown
from carrywise.data.market import BAR_FIELDS
from carrywise.data.series import Series
from carrywise.strategy.account import Account
from carrywise.units import DAY


@pytest.fixture(scope="module")
def result(synthetic):
    return backtest(synthetic, ["hold", "cash"], Account(impact="none"), start="2020-07-01")


def test_figures_agree_with_pandas(result):
    ledger, figures = result["hold"].ledger.set_index("time"), result["hold"].performance
    equity = ledger["equity"]
    years = (equity.index[-1] - equity.index[0]).days / 365
    daily = np.log(equity.asfreq("D")).diff().dropna() - 0.04 / 365
    assert figures.excess_return == approx(math.log(equity.iloc[-1] / 1e6) / years - 0.04)
    assert figures.volatility == approx(daily.std() * math.sqrt(365))
    assert figures.sharpe == approx(daily.mean() / daily.std() * math.sqrt(365))
    assert figures.max_drawdown == approx(-(equity / equity.cummax() - 1).min())
    traded = ledger["position"].diff().abs() * ledger["spot"] / equity.shift()
    assert figures.turnover == approx(traded.sum() / years)
    assert sum(figures.pnl.values()) == approx(equity.iloc[-1] - 1e6)


def test_the_years_make_up_the_whole(result):
    run = result["hold"]
    assert list(run.by_year) == ["2020", "2021"]
    assert run.by_year["2020"].years == approx(184 / 365)
    growth = sum(year.annual_return * year.years for year in run.by_year.values())
    assert growth == approx(math.log(run.performance.final_equity / 1e6))


def test_cash_has_no_excess_and_no_sharpe(result):
    figures = result["cash"].performance
    assert figures.excess_return == approx(0, abs=1e-6)
    assert math.isnan(figures.sharpe)
    assert figures.time_in_market == figures.turnover == figures.max_drawdown == 0


def test_drawdown():
    assert drawdown(np.array([100, 120, 90, 130.0])).tolist() == [0, 0, 0.25, 0]


def in_bars_of(days, hourly):
    rows = slice(24 * days - 1, None, 24 * days)
    columns = {name: getattr(hourly, name) for name in BAR_FIELDS}
    bars = {name: column[rows] for name, column in columns.items() if column is not None}
    return replace(hourly, interval=days * DAY, **bars)[:]


@pytest.mark.parametrize("days", [1, 7, 30])
def test_cash_has_no_sharpe_when_its_rate_moves(synthetic, days):
    market = in_bars_of(days, synthetic)
    rates = Series("rates", market.time, np.linspace(0, 0.1, len(market)))
    result = backtest(market, ["cash", "hold"], Account(cash_rate=rates), start="2020-07-01")
    assert math.isnan(result["cash"].performance.sharpe)
    assert math.isfinite(result["hold"].performance.sharpe)


@pytest.mark.parametrize("days", [1, 3, 7])
def test_volatility_and_sharpe_are_a_year_on_bars_of_any_length(synthetic, days):
    market = in_bars_of(days, synthetic)
    run = backtest(market, "hold", Account(impact="none"), start="2020-07-01")["hold"]
    returns = np.log(run.ledger["equity"]).diff().dropna() - 0.04 * days / 365
    root = math.sqrt(365 / days)
    assert run.performance.volatility == approx(returns.std() * root)
    assert run.performance.sharpe == approx(returns.mean() / returns.std() * root)
    assert run.gain().estimate == approx(returns.mean() * 365 / days)
