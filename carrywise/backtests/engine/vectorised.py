"""Many runs on one market, side by side, keeping only running statistics.

The loops over runs are the inner ones, and their bodies are the three parts of the engine's own
step: `accrue`, `target` and `trade`. Apart, each fits the registers, and `trade` can be skipped
when no run moves. Each run's state, order and terms lie in one flat buffer at constant strides, so
the compiler can prove that nothing overlaps, and use vector instructions.

Lanes are *calm* while all are hedged and none displaces the basis. Most of the step then yields
zeros, which are not asked for, so the compiler leaves that work out. The result is the same to
the last bit.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from carrywise.backtests.engine.cash_flows import total
from carrywise.backtests.engine.columns import IN_MARKET
from carrywise.backtests.engine.inputs import NO_ORDER, MarketArrays, Orders, read_bar
from carrywise.backtests.engine.step import Bar, Order, State, Terms, accrue, target, trade, traded
from carrywise.jit import compiled, inlined
from carrywise.units import Floats, Ints

LANES = 64


class Changes(NamedTuple):
    """The orders of several runs, each listed only at the rows where it changes."""

    lengths: Ints  # how many changes each run has
    row: Ints  # run after run, rising within each
    order: Floats  # an `Order` for each of those rows

    @classmethod
    def of(cls, orders: Orders) -> "Changes":
        """One run's orders."""
        changed = np.any([column[1:] != column[:-1] for column in orders], axis=0)
        rows = np.flatnonzero(np.concatenate([[True], changed]))
        return cls(np.array([len(rows)]), rows, np.stack([c[rows] for c in orders], axis=1))

    @classmethod
    def join(cls, parts: Sequence["Changes"]) -> "Changes":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Accounts(NamedTuple):
    """Several accounts, and which of them each run trades."""

    of_run: Ints
    capital: Floats
    rates: Floats  # by account, a fixed staking and cash rate, added to the market's
    terms: Floats  # by account, refit and field of `Terms`
    period: Ints  # the refit in force at each bar


class Tally(NamedTuple):
    """What is kept of a run while it goes."""

    peak: float
    trough: float  # the least equity, as a share of the peak before it
    turnover: float
    bars_in_market: float
    liquidations: float


# How many fields each group has, and where it begins in the buffer. A field is LANES long.
_STATES, _TALLIES, _ORDERS, _TERMS = (len(group._fields) for group in (State, Tally, Order, Terms))
_STATE, _TALLY, _OPENING, _WANTED, _ORDER, _RATES, _TERM, _END = accumulate(
    (0, _STATES, _TALLIES, 1, 1, _ORDERS, 2, _TERMS)
)
_PEAK, _TROUGH, _TURNOVER, _IN_MARKET, _LIQUIDATIONS = range(_TALLY, _TALLY + _TALLIES)
_BAR_STAKING = Bar._fields.index("staking")
_AFTER_RATES = _BAR_STAKING + 2
_BOUNDED = (True,)  # the second of the terms. As a constant, it costs nothing.


def run_lanes(
    arrays: MarketArrays, changes: Changes, accounts: Accounts, days: Ints
) -> tuple[Floats, Floats]:
    """Each run's equity at the rows `days`, which include the first and last, and its `Tally`."""
    runs = len(changes.lengths)
    equity, tallies = np.empty((runs, len(days))), np.empty((runs, len(Tally._fields)))
    bounds = np.concatenate([[0], np.cumsum(changes.lengths)])
    # A vector that straddles two cache lines is slower to load, so start on one.
    spare = np.zeros((_END + 8) * LANES)
    buffer = spare[-spare.ctypes.data % 64 // 8 :]
    _run_lanes(arrays, changes, bounds, accounts, days, buffer, equity, tallies)
    return equity, tallies


@compiled
def _run_lanes(
    arrays: MarketArrays,
    changes: Changes,
    bounds: Ints,
    accounts: Accounts,
    days: Ints,
    buffer: Floats,
    equity: Floats,
    tallies: Floats,
) -> None:
    rows, runs = len(arrays.spot), len(equity)
    cursor, due = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    for first in range(0, runs, LANES):
        used = min(LANES, runs - first)
        buffer[:] = 0.0  # a spare lane is an empty account
        for lane in range(used):
            account = accounts.of_run[first + lane]
            capital = equity[first + lane, 0] = accounts.capital[account]
            buffer[_STATE * LANES + lane] = capital  # and the rest of its state is zero
            _store(buffer, _TALLY, lane, Tally(capital, 1.0, 0.0, 0.0, 0.0))
            _store(buffer, _ORDER, lane, NO_ORDER)
            _store(buffer, _RATES, lane, (accounts.rates[account, 0], accounts.rates[account, 1]))
            cursor[lane], due[lane] = bounds[first + lane], 0
        period, soonest, day, calm = -1, 0, 1, True
        for row in range(1, rows):
            if accounts.period[row] != period:
                period = accounts.period[row]
                for lane in range(used):
                    for field in range(_TERMS):
                        value = accounts.terms[accounts.of_run[first + lane], period, field]
                        buffer[(_TERM + field) * LANES + lane] = value
            if row >= soonest:
                soonest = rows
                for lane in range(used):
                    if due[lane] <= row:
                        at, end = cursor[lane], bounds[first + lane + 1]
                        while at < end and changes.row[at] <= row:
                            for field in range(_ORDERS):
                                buffer[(_ORDER + field) * LANES + lane] = changes.order[at, field]
                            at += 1
                        cursor[lane], due[lane] = at, changes.row[at] if at < end else rows
                    soonest = min(soonest, due[lane])

            calm = _advance(buffer, read_bar(arrays, row, row == rows - 1), calm)

            if row == days[day]:
                for lane in range(used):
                    equity[first + lane, day] = buffer[_STATE * LANES + lane]
                day += 1
        for lane in range(used):
            _mark(buffer, lane)
            for field in range(_TALLIES):
                tallies[first + lane, field] = buffer[(_TALLY + field) * LANES + lane]


@inlined
def _advance(buffer: Floats, bar: Bar, calm: bool) -> bool:
    """Step every lane through one bar, and say whether they are calm after it."""
    if calm and not bar.closeout and bar.forfeit == 0.0 and bar.write_off == 0.0:
        liquidated = 0
        for lane in range(LANES):
            _open(buffer, lane, bar)
            liquidated += _accrue_calmly(buffer, lane, bar)
        calm = not liquidated
    else:
        calm = False
        for lane in range(LANES):
            _open(buffer, lane, bar)

    moving = 0
    if calm:
        for lane in range(LANES):
            moving += _aim(buffer, lane, bar, _calm_state(buffer, lane))
    else:
        for lane in range(LANES):
            _accrue(buffer, lane, bar)
        for lane in range(LANES):
            moving += _aim(buffer, lane, bar, _state(buffer, lane))
    if moving:
        for lane in range(LANES):
            _trade(buffer, lane, bar)
    elif calm:
        return True

    troubled = 0
    for lane in range(LANES):
        state = _state(buffer, lane)
        troubled += (
            (state.short != state.position) | (state.transient_impact != 0.0) | (state.wait != 0.0)
        )
    return not troubled


@inlined
def _open(buffer: Floats, lane: int, bar: Bar) -> None:
    """Tally the state in which a run enters the bar."""
    _mark(buffer, lane)
    state = _state(buffer, lane)
    held = state.position * bar.last_spot > IN_MARKET * state.equity * _terms(buffer, lane).limit
    buffer[_IN_MARKET * LANES + lane] += 1.0 if held & (state.equity > 0.0) else 0.0
    buffer[_OPENING * LANES + lane] = state.equity


@inlined
def _mark(buffer: Floats, lane: int) -> None:
    equity = _state(buffer, lane).equity
    peak = max(buffer[_PEAK * LANES + lane], equity)
    _store(buffer, _PEAK, lane, (peak, min(buffer[_TROUGH * LANES + lane], equity / peak)))


@inlined
def _accrue_calmly(buffer: Floats, lane: int, bar: Bar) -> bool:
    """Book the flows that a calm run has. True if it is liquidated, and needs `_accrue`."""
    state = _calm_state(buffer, lane)
    _, carry, closeout = accrue(state, _own_bar(buffer, lane, bar), _terms(buffer, lane))
    buffer[_STATE * LANES + lane] = state.equity + total(carry)
    return closeout.liquidated


@inlined
def _accrue(buffer: Floats, lane: int, bar: Bar) -> None:
    before = State(buffer[_OPENING * LANES + lane], *_state(buffer, lane)[1:])
    state, _, closeout = accrue(before, _own_bar(buffer, lane, bar), _terms(buffer, lane))
    _store(buffer, _STATE, lane, state)
    buffer[_LIQUIDATIONS * LANES + lane] += 1.0 if closeout.liquidated else 0.0


@inlined
def _aim(buffer: Floats, lane: int, bar: Bar, state: State) -> bool:
    """Note the position that a run wants. True if that takes a trade."""
    order = Order(*_load(buffer, _ORDER, lane)[:_ORDERS])
    wanted = target(state, bar, order, _terms(buffer, lane))
    _store(buffer, _WANTED, lane, (wanted,))
    return wanted != state.position


@inlined
def _trade(buffer: Floats, lane: int, bar: Bar) -> None:
    wanted = buffer[_WANTED * LANES + lane]
    before = _state(buffer, lane)
    state, _ = trade(before, bar, wanted, _terms(buffer, lane))
    _store(buffer, _STATE, lane, state)
    buffer[_TURNOVER * LANES + lane] += traded(before, state, bar) / buffer[_OPENING * LANES + lane]


@inlined
def _state(buffer: Floats, lane: int) -> State:
    return State(*_load(buffer, _STATE, lane)[:_STATES])


@inlined
def _calm_state(buffer: Floats, lane: int) -> State:
    """The same as `_state` while calm, in a form that the compiler can simplify."""
    state = _state(buffer, lane)
    return State(state.equity, state.position, state.position, 0.0, 0.0, state.impact_paid)


@inlined
def _terms(buffer: Floats, lane: int) -> Terms:
    values = _load(buffer, _TERM, lane) + _load(buffer, _TERM + 8, lane)
    return Terms(*(values[:1] + _BOUNDED + values[2:_TERMS]))


@inlined
def _own_bar(buffer: Floats, lane: int, bar: Bar) -> Bar:
    own = _load(buffer, _RATES, lane)
    rates: Any = (bar.staking + own[0], bar.cash_rate + own[1])
    return Bar(*(bar[:_BAR_STAKING] + rates + bar[_AFTER_RATES:]))


@inlined
def _load(buffer: Floats, field: int, lane: int) -> Any:
    """Eight fields of one run. The compiler drops those that are not used."""
    at = field * LANES + lane
    return (
        buffer[at],
        buffer[at + LANES],
        buffer[at + 2 * LANES],
        buffer[at + 3 * LANES],
        buffer[at + 4 * LANES],
        buffer[at + 5 * LANES],
        buffer[at + 6 * LANES],
        buffer[at + 7 * LANES],
    )


@inlined
def _store(buffer: Floats, field: int, lane: int, values: tuple[float, ...]) -> None:
    # Without the zero, a value that may be unchanged gets a masked store, which is slow on AMD.
    for offset in range(len(values)):
        buffer[(field + offset) * LANES + lane] = values[offset] + 0.0
