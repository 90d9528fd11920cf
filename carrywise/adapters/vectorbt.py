"""Replay a strategy's orders in vectorbt, which then does its own accounting."""

from typing import Any

import numpy as np
import pandas as pd

from carrywise.backtests.historical.backtest import backtest
from carrywise.data.market import Market
from carrywise.errors import CarrywiseError
from carrywise.strategy.account import Account
from carrywise.strategy.policies.registry import DEFAULT, StrategyLike
from carrywise.units import Floats, When


def to_vectorbt(
    market: Market,
    strategy: StrategyLike = DEFAULT,
    account: Account | None = None,
    *,
    start: When | None = None,
    end: When | None = None,
) -> Any:
    """Run a strategy, and return it as a `vectorbt.Portfolio` with shared cash.

    vectorbt knows no carry, so the prices carry it: `spot` gains the staking earned by one coin
    so far, and `perp` loses the funding paid to one. Interest is a short of one unit of `cash`,
    whose price falls by the interest due on vectorbt's own equity.
    """
    try:
        import vectorbt
    except ImportError as error:
        raise CarrywiseError(
            "This needs vectorbt, an optional extra. In the carrywise checkout, run: "
            'pip install ".[vectorbt]". Elsewhere: pip install vectorbt.'
        ) from error

    result = backtest(market, strategy, account, start=start, end=end)
    (run,) = result.runs.values()
    market, account = result.market, result.account
    ledger = {name: column.to_numpy() for name, column in run.ledger.items()}
    held, short, token = ledger["position"], ledger["short"], ledger["token"]
    liquidated = ledger["liquidated"] > 0

    staking = np.cumsum(token * account.staking_at(market.time) * market.dt)
    paid = market.mark * market.funding
    funding = np.cumsum(np.where(liquidated, np.minimum(paid, 0), paid))
    # Adding a constant changes no profit, and keeps the price positive.
    spot = token + staking - min(staking.min(), 0)
    perp = market.perp - funding + max(funding.max(), 0)
    # A liquidation's fee, and its price above the close, are a fixed fee on that order.
    forced = np.where(liquidated, ledger["pnl_liquidation"], 0)
    fixed = [-ledger["slippage_spot"], -ledger["slippage_perp"] - forced]
    perp_fee = np.where(liquidated, 0, account.perp_fee or 0)
    fees = [(account.spot_fee or 0) * token / spot, perp_fee * market.perp / perp]
    one = np.append(np.ones(len(market) - 1), 0)
    index = pd.DatetimeIndex(run.ledger["time"])

    def table(*columns: Floats) -> pd.DataFrame:
        return pd.DataFrame(np.column_stack(columns), index, ["spot", "perp", "cash"])

    def replay(income: Floats) -> Any:
        # The sale of `cash` lends vectorbt enough that it never refuses an order for want of it.
        loan = account.capital + np.abs(income).max() + (held * spot).max() + (short * perp).max()
        return vectorbt.Portfolio.from_orders(
            close=table(spot, perp, loan - income),
            size=table(*(np.diff(units, prepend=0) for units in (held, -short, -one))),
            fees=table(*fees, 0 * one),
            fixed_fees=table(*fixed, 0 * one),
            init_cash=account.capital,
            min_size=1e-300,
            direction="both",
            allow_partial=False,
            cash_sharing=True,
            group_by=True,
            call_seq="auto",
            freq=pd.Timedelta(milliseconds=market.interval),
        )

    impact = np.cumsum(ledger["pnl_impact"])
    idle = replay(impact).value().to_numpy() - held * token - short * market.spot / account.leverage
    return replay(impact + _interest(idle, account.cash_rate * market.dt))


def _interest(idle: Floats, rate: float) -> Floats:
    """Interest so far, compounded, on what is idle before interest."""
    earned = [0.0]
    for cash in idle[:-1].tolist():
        earned.append(earned[-1] + max(cash + earned[-1], 0) * rate)
    return np.array(earned)
