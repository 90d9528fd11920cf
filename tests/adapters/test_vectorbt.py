import sys
from dataclasses import replace

import numpy as np
import pytest

from carrywise.adapters.vectorbt import to_vectorbt
from carrywise.backtests.historical.backtest import backtest
from carrywise.data.series import Series
from carrywise.errors import CarrywiseError
from carrywise.strategy.account import Account


def disagreement(market, strategy, account, start):
    portfolio = to_vectorbt(market, strategy, account, start=start)
    run = backtest(market, strategy, account, start=start)[strategy]
    gap = portfolio.value().to_numpy() - run.ledger["equity"].to_numpy()
    return np.abs(gap).max() / account.capital, run


@pytest.mark.parametrize("strategy", ["banded", "feedback", "hold", "threshold", "cash"])
def test_equity_agrees_on_real_eth(real_market, strategy):
    gap, _ = disagreement(real_market("eth"), strategy, Account(staking=0.03), "2021-01-01")
    assert gap < 1e-9


def test_equity_agrees_through_impact_a_depeg_and_liquidations(synthetic):
    market = replace(synthetic, mark_high=synthetic.mark * 1.03)
    days = market.time[::24]
    peg = Series("peg", days, np.random.default_rng(0).uniform(0.99, 1, len(days)))
    account = Account(leverage=15, peg=peg, impact="spot_lambda=1,perp_lambda=1,perp_mu=0.1")
    gap, run = disagreement(market, "hold", account, "2021-06-01")
    assert run.liquidations
    assert gap < 1e-9


def test_statistics_trades_and_plots_work(synthetic):
    import vectorbt

    account = Account(impact="none")
    portfolio = to_vectorbt(synthetic, "threshold", account)
    figures = backtest(synthetic, "threshold", account)["threshold"].performance
    assert isinstance(portfolio, vectorbt.Portfolio)
    stats = portfolio.stats()
    assert stats["Total Return [%]"] == pytest.approx(100 * figures.total_return)
    assert stats["Max Drawdown [%]"] == pytest.approx(100 * figures.max_drawdown)
    assert stats["Total Fees Paid"] == pytest.approx(-figures.pnl["fees"])
    trades = portfolio.trades.records_readable
    assert set(trades["Column"]) == {"spot", "perp", "cash"}
    assert trades["PnL"].sum() == pytest.approx(figures.final_equity - 1e6)
    assert portfolio.plot(subplots=["value", "underwater"]).data
    assert portfolio.plot(column="perp", group_by=False, subplots=["orders", "trade_pnl"]).data


def test_without_the_extra_it_says_how_to_install(synthetic, monkeypatch):
    monkeypatch.setitem(sys.modules, "vectorbt", None)
    with pytest.raises(CarrywiseError, match=r"pip install .*\[vectorbt\]"):
        to_vectorbt(synthetic)
