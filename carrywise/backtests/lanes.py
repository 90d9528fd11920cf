"""Many runs on one tape, side by side, keeping only running statistics.

The loop over runs is the inner one, and its body is the engine's own step. Each run's state,
order and terms lie in one flat buffer at constant strides, so the compiler can prove that
nothing overlaps, and it steps eight runs with each AVX-512 instruction.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from carrywise.backtests.engine import NO_ORDER, Orders, Tape, read_bar
from carrywise.backtests.metrics import IN_MARKET
from carrywise.backtests.step import Bar, Order, State, Terms, step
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
    staking: Floats  # a fixed rate, added to the tape's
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
_STATE, _TALLY, _ORDER, _STAKING, _TERM, _END = accumulate(
    (0, _STATES, _TALLIES, _ORDERS, 1, _TERMS)
)
_BAR_STAKING = Bar._fields.index("staking")
_AFTER_STAKING = _BAR_STAKING + 1
_BOUNDED = (True,)  # the second of the terms. As a constant, it costs nothing.


def run_lanes(
    tape: Tape, changes: Changes, accounts: Accounts, days: Ints
) -> tuple[Floats, Floats]:
    """Each run's equity at the rows `days`, which include the first and last, and its `Tally`."""
    runs = len(changes.lengths)
    equity, tallies = np.empty((runs, len(days))), np.empty((runs, len(Tally._fields)))
    bounds = np.concatenate([[0], np.cumsum(changes.lengths)])
    # A vector that straddles two cache lines is slower to load, so start on one.
    spare = np.zeros((_END + 8) * LANES)
    buffer = spare[-spare.ctypes.data % 64 // 8 :]
    _run_lanes(tape, changes, bounds, accounts, days, buffer, equity, tallies)
    return equity, tallies


@compiled
def _run_lanes(
    tape: Tape,
    changes: Changes,
    bounds: Ints,
    accounts: Accounts,
    days: Ints,
    buffer: Floats,
    equity: Floats,
    tallies: Floats,
) -> None:
    rows, runs = len(tape.spot), len(equity)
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
            buffer[_STAKING * LANES + lane] = accounts.staking[account]
            cursor[lane], due[lane] = bounds[first + lane], 0
        period, soonest, day = -1, 0, 1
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

            bar = read_bar(tape, row, row == rows - 1)
            for lane in range(LANES):
                _advance(buffer, lane, bar)

            if row == days[day]:
                for lane in range(used):
                    equity[first + lane, day] = buffer[_STATE * LANES + lane]
                day += 1
        for lane in range(used):
            for field in range(_TALLIES):
                tallies[first + lane, field] = buffer[(_TALLY + field) * LANES + lane]


@inlined
def _advance(buffer: Floats, lane: int, bar: Bar) -> None:
    """Step one run through one bar."""
    before = State(*_load(buffer, _STATE, lane)[:_STATES])
    tally = Tally(*_load(buffer, _TALLY, lane)[:_TALLIES])
    order = Order(*_load(buffer, _ORDER, lane)[:_ORDERS])
    values = _load(buffer, _TERM, lane) + _load(buffer, _TERM + 8, lane)
    terms = Terms(*(values[:1] + _BOUNDED + values[2:_TERMS]))
    staking: Any = (bar.staking + buffer[_STAKING * LANES + lane],)
    own = Bar(*(bar[:_BAR_STAKING] + staking + bar[_AFTER_STAKING:]))
    state, carry, fill = step(before, own, order, terms)

    peak = state.equity if state.equity > tally.peak else tally.peak
    share = state.equity / peak
    held = before.position * bar.last_spot > IN_MARKET * before.equity * terms.limit
    tally = Tally(
        peak,
        share if share < tally.trough else tally.trough,
        tally.turnover + fill.traded / before.equity,
        tally.bars_in_market + (1.0 if held & (before.equity > 0.0) else 0.0),
        tally.liquidations + (1.0 if carry.liquidated else 0.0),
    )
    _store(buffer, _STATE, lane, state)
    _store(buffer, _TALLY, lane, tally)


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
    for offset in range(len(values)):
        buffer[(field + offset) * LANES + lane] = values[offset]
