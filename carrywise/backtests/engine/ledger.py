"""The ledger: a row for each bar, in which the `pnl_*` columns add up to the change in equity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from carrywise.backtests.engine.loop import Tape, make_orders, make_schedule, make_tape, run
from carrywise.backtests.engine.step import State
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Plan
from carrywise.strategy.policies.context import Context
from carrywise.units import Floats

SOURCES = (
    *("funding", "staking", "basis", "interest"),
    *("fees", "slippage", "impact", "peg", "liquidation"),
)


def trade_plan(
    plan: Plan,
    context: Context,
    tape: Tape | None = None,
    *,
    position: float = 0.0,
    close: bool = True,
) -> pd.DataFrame:
    """The ledger of following a plan from `position`. `tape` stands in for the market's own."""
    account, market = context.account, context.market[context.first :]
    tape = make_tape(market, account) if tape is None else tape
    schedule = make_schedule(context)
    orders = make_orders(plan, market.dt, account.delay)
    recorded, _ = run(
        tape, orders, schedule, State(account.capital, position, position), close=close
    )
    costs = [context.costs(refit) for refit in context.refits]
    spot_share = np.array([c.spot_mu / c.mu if c.mu else 0.0 for c in costs])[schedule.period]
    columns = ledger_columns(recorded, tape, plan.low, plan.high, account, spot_share)
    time = pd.to_datetime(market.time, unit="ms", utc=True)
    return pd.DataFrame({"time": time, **columns}, copy=False)


def ledger_columns(
    recorded: Mapping[str, Floats],
    tape: Tape,
    low: Floats,
    high: Floats,
    account: Account,
    spot_share: Floats | float,
) -> dict[str, Any]:
    """Every column but `time`. `spot_share` is the spot leg's part of μ."""
    equity, position, short = recorded["equity"], recorded["position"], recorded["short"]
    flows = {
        **recorded,
        "pnl_fees": recorded["fee_spot"] + recorded["fee_perp"],
        "pnl_slippage": recorded["slippage_spot"] + recorded["slippage_perp"],
    }
    margin = equity - position * tape.token
    return {
        "spot": tape.spot,
        "perp": tape.perp,
        "position": position,
        "equity": equity,
        **{f"pnl_{source}": flows[f"pnl_{source}"] for source in SOURCES},
        **{
            key: recorded[key] for key in ("fee_spot", "fee_perp", "slippage_spot", "slippage_perp")
        },
        "impact_spot": recorded["pnl_impact"] * spot_share,
        "impact_perp": recorded["pnl_impact"] * (1 - spot_share),
        "band_low": np.clip(low, 0, 1),
        "band_high": np.clip(high, 0, 1),
        "exposure": _ratio(position * tape.spot, equity * account.limit),
        "traded": recorded["traded"],
        "short": short,
        "token": tape.token,
        "funding_rate": tape.funding,
        "displacement": recorded["displacement"],
        "margin": margin,
        "mark_high": tape.mark_high,
        "liquidation_price": _ratio(
            margin + short * tape.perp, short * (1 + account.maintenance_margin)
        ),
        "liquidated": recorded["liquidated"].astype(np.int8),
        "stale": tape.stale.astype(np.int8),
    }


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
