"""Turn a market, an account and a plan into the step's inputs, and run it bar by bar."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from carrywise.backtests.engine.step import Bar, Order, State, Terms, displacement, step
from carrywise.data.market import Market, read_only
from carrywise.data.series import Series
from carrywise.jit import compiled, inlined
from carrywise.strategy.account import Account
from carrywise.strategy.costs import Costs
from carrywise.strategy.policies.base import Plan
from carrywise.strategy.policies.context import Context
from carrywise.units import Flags, Floats, Ints

TERMS = np.dtype(list(Terms.__annotations__.items()), align=True)
NO_ORDER = Order(low=0.0, high=1.0, share=0.0, shift=0.0)
# What `run` records for each bar, in order.
RECORDED = (
    *("equity", "position", "short", "displacement"),
    *("pnl_basis", "pnl_staking", "pnl_funding", "pnl_interest", "pnl_impact", "pnl_peg"),
    *("pnl_liquidation", "liquidated"),
    *("fee_spot", "fee_perp", "slippage_spot", "slippage_perp", "traded"),
)


class Tape(NamedTuple):
    """The market as the step reads it, one value a bar."""

    spot: Floats
    perp: Floats
    token: Floats
    mark: Floats
    mark_high: Floats
    funding: Floats
    staking: Floats
    stale: Flags
    closeout: Flags
    forfeit: Floats


class Orders(NamedTuple):
    """The order in force at each bar."""

    low: Floats
    high: Floats
    share: Floats
    shift: Floats


class Schedule(NamedTuple):
    """The terms at each refit, and which of them is in force at each bar."""

    terms: NDArray[np.void]
    period: Ints


def make_tape(market: Market, account: Account) -> Tape:
    """The tape for trading every bar of `market`."""
    if isinstance(account.staking, Series):
        account.staking.covering(market.time[:1])
    peg = account.peg
    return Tape(
        spot=market.spot,
        perp=market.perp,
        token=market.spot if peg is None else market.spot * peg.covering(market.time),
        mark=market.mark,
        mark_high=market.mark_high,
        funding=market.funding,
        staking=account.staking_at(market.time),
        stale=market.stale,
        closeout=np.zeros(len(market), dtype=np.bool_),
        forfeit=np.zeros(len(market)),
    )


def make_orders(plan: Plan, dt: float, delay: int) -> Orders:
    """Each band as an order, `delay` bars after it was decided."""
    rows = len(plan.low)
    decided = (plan.low, plan.high, -np.expm1(-plan.pace * dt), plan.shift)
    return Orders._make(
        np.concatenate([np.full(min(delay, rows), before), column[: max(rows - delay, 0)]])
        for before, column in zip(NO_ORDER, decided, strict=True)
    )


def make_terms(account: Account, costs: Costs, dt: float) -> Terms:
    """The account's terms under these costs, for bars of `dt` years."""
    lingering = -math.expm1(-costs.kappa * dt) / costs.kappa if costs.kappa > 0 else dt
    return Terms(
        dt=dt,
        bounded=True,
        limit=account.limit,
        initial_margin=1 / account.leverage,
        maintenance_margin=account.maintenance_margin,
        liquidation_fee=account.liquidation_fee,
        cash_rate=account.cash_rate,
        delay=float(account.delay),
        spot_fee=costs.spot_fee,
        perp_fee=costs.perp_fee,
        spot_slippage=costs.spot_lambda / dt,
        perp_slippage=costs.perp_lambda / dt,
        root_mu=math.sqrt(costs.mu),
        decay=math.exp(-costs.kappa * dt),
        funding_drag=costs.q * lingering,
    )


def make_schedule(context: Context) -> Schedule:
    """The terms for each bar of `market[context.first:]`."""
    refits = context.refits
    terms = [make_terms(context.account, context.costs(r), context.market.dt) for r in refits]
    lengths = [refit.rows.stop - refit.rows.start for refit in refits]
    return Schedule(pack_terms(terms), np.repeat(np.arange(len(refits)), lengths))


def pack_terms(terms: Sequence[Terms]) -> NDArray[np.void]:
    """Terms as an array of records, which the step reads just as it reads `Terms`."""
    return np.array([tuple(row) for row in terms], dtype=TERMS)


def run(
    tape: Tape, orders: Orders, schedule: Schedule, state: State, *, close: bool = True
) -> tuple[dict[str, Floats], State]:
    """Step from `state`, as it stands at the first bar, through the rest.

    Gives the `RECORDED` columns and the last state. `close` closes the position at the end.
    """
    columns = np.zeros((len(RECORDED), len(tape.spot)))
    end = _run(
        Tape._make(map(read_only, tape)),
        Orders._make(map(read_only, orders)),
        schedule.terms,
        read_only(schedule.period),
        State._make(map(float, state)),
        close,
        columns,
    )
    return dict(zip(RECORDED, columns, strict=True)), end


@inlined
def read_bar(tape: Tape, row: int, closing: bool) -> Bar:
    """The bar that closes at `row`."""
    return Bar(
        tape.spot[row - 1],
        tape.perp[row - 1],
        tape.token[row - 1],
        tape.spot[row],
        tape.perp[row],
        tape.token[row],
        tape.mark[row],
        tape.mark_high[row],
        tape.funding[row],
        tape.staking[row],
        tape.stale[row],
        closing,
        tape.closeout[row],
        tape.forfeit[row],
    )


@compiled
def _run(
    tape: Tape, orders: Orders, table: Any, period: Ints, state: State, close: bool, out: Floats
) -> State:
    rows = len(period)
    moved = displacement(state, table[period[0]])
    for column, value in enumerate((state.equity, state.position, state.short, moved)):
        out[column, 0] = value
    for row in range(1, rows):
        terms = table[period[row]]
        order = Order(orders.low[row], orders.high[row], orders.share[row], orders.shift[row])
        state, carry, fill = step(
            state, read_bar(tape, row, close and row == rows - 1), order, terms
        )
        recorded = (
            state.equity,
            state.position,
            state.short,
            displacement(state, terms),
            carry.basis,
            carry.staking,
            carry.funding,
            carry.interest,
            carry.impact + fill.impact,
            carry.peg,
            carry.liquidation,
            1.0 if carry.liquidated else 0.0,
            fill.spot_fee,
            fill.perp_fee,
            fill.spot_slippage,
            fill.perp_slippage,
            fill.traded,
        )
        for column, value in enumerate(recorded):
            out[column, row] = value
    return state
