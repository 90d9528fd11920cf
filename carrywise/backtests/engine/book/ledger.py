"""From what the book's loop recorded to its ledger, its positions and its figures by market."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from carrywise.backtests.engine.book.loop import BY_MARKET, RECORDED, Record
from carrywise.backtests.engine.book.state import BookArrays, Records
from carrywise.backtests.engine.cash_flows import FLOWS, by_source
from carrywise.backtests.engine.columns import (
    as_ledger,
    flow_columns,
    fund_columns,
    market_columns,
    ratio,
)
from carrywise.backtests.engine.inputs import MarketArrays
from carrywise.strategy.account import Account
from carrywise.strategy.policies.book_context import BookContext
from carrywise.units import Floats, iso


@dataclass(frozen=True, eq=False)
class Breakdown:
    """A run by market. The arrays are by row and market, after each bar's fill."""

    names: list[str]
    venues: list[str]
    coin_names: list[str]
    coins: Floats
    notional: Floats  # of the spot leg, in money
    pnl: Floats  # each bar's, less interest, which is the book's
    by_source: dict[str, Floats]  # each market's totals, in money
    traded: Floats  # each market's total, on one leg
    liquidations: list[dict[str, Any]]


def ledger_columns(
    record: Record, decisions: Records, arrays: BookArrays, account: Account
) -> dict[str, Any]:
    """Every column but `time`. A book of one has that market's own."""
    recorded = dict(zip(RECORDED, record.book, strict=True))
    own = dict(zip(BY_MARKET, record.markets, strict=True))
    bars, cash_rate = arrays.bars, arrays.book["cash_rate"].copy()
    low, high = (np.clip(decisions[edge], 0, 1) * decisions["scale"] for edge in ("low", "high"))
    if bars.shape[1] == 1:
        fields = {
            name: bars[name][:, 0].copy() for name in MarketArrays._fields if name != "cash_rate"
        }
        recorded = {name: values[:, 0] for name, values in own.items()} | recorded
        market = MarketArrays(**fields, cash_rate=cash_rate)
        return market_columns(recorded, market, low[:, 0], high[:, 0], account)
    equity, notional = recorded["equity"], (own["position"] * bars["spot"]).sum(axis=1)
    crowded = (own["short"] / bars["open_interest"]).max(axis=1)
    return {
        "equity": equity,
        "notional": notional,
        **flow_columns(recorded),
        "band_low": np.minimum(low.sum(axis=1), 1),
        "band_high": np.minimum(high.sum(axis=1), 1),
        "exposure": ratio(notional, equity * account.limit),
        "traded": recorded["traded"],
        "margin": recorded["margin"],
        "liquidation_ratio": recorded["liquidation_ratio"],
        "liquidated": own["liquidated"].any(axis=1).astype(np.int8),
        "stale": bars["stale"].all(axis=1).astype(np.int8),
        **fund_columns(recorded, account, cash_rate, crowded),
    }


def book_ledger(
    record: Record, decisions: Records, arrays: BookArrays, context: BookContext
) -> pd.DataFrame:
    """The ledger of a run."""
    columns = ledger_columns(record, decisions, arrays, context.account)
    return as_ledger(context.book.time[context.first :], columns)


def breakdown(record: Record, arrays: BookArrays, context: BookContext) -> Breakdown:
    """The run by market."""
    own = dict(zip(BY_MARKET, record.markets, strict=True))
    names, time = context.book.names, context.book.time[context.first :]
    ratios, events = record.book[RECORDED.index("liquidation_ratio")], []
    for row, market in np.argwhere(own["liquidated"] > 0):
        flat = np.flatnonzero(own["position"][row:, market] == 0)
        sold = row + flat[0] if len(flat) else len(time) - 1
        high = arrays.bars["mark_high"][row, market]
        events.append(
            {
                "time": iso(time[row]),
                "market": names[market],
                "short": own["short"][row - 1, market],
                "liquidation_price": high / ratios[row],
                "mark_high": high,
                "spot_sold": iso(time[sold]) if len(flat) else None,
                "loss": -own["pnl"][row : sold + 1, market].sum(),
            }
        )
    return Breakdown(
        names,
        [member.venue for member in context.book.members],
        [member.coin for member in context.book.members],
        own["position"].copy(),
        own["position"] * arrays.bars["spot"],
        own["pnl"].copy(),
        by_source(dict(zip(FLOWS, record.totals.T, strict=False))),
        record.totals[:, -1],
        events,
    )
