"""Many runs on one tape, side by side, keeping only running statistics.

The loop over runs is the inner one, and its body is the engine's own step. Each run's state,
order and terms lie in one flat buffer at constant strides, so the compiler can prove that
nothing overlaps, and it steps eight runs with each AVX-512 instruction.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carrywise.backtests.engine import NO_ORDER, Orders, Tape, read_bar
from carrywise.backtests.metrics import IN_MARKET
from carrywise.backtests.step import Bar, Order, State, Terms, step
from carrywise.jit import compiled, inlined
from carrywise.units import Floats, Ints

LANES = 32
# Where each group of fields begins in the buffer. A field is LANES values long.
_STATE, _TALLY, _STAKING, _ORDER, _TERMS = 0, 5, 10, 11, 15
_FIELDS = _TERMS + len(Terms._fields)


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


def run_lanes(
    tape: Tape, changes: Changes, accounts: Accounts, days: Ints
) -> tuple[Floats, Floats]:
    """Each run's equity at the rows `days`, which include the first and last, and its `Tally`."""
    runs = len(changes.lengths)
    equity, tallies = np.empty((runs, len(days))), np.empty((runs, len(Tally._fields)))
    bounds = np.concatenate([[0], np.cumsum(changes.lengths)])
    # A vector that straddles two cache lines is slower to load, so start on one.
    spare = np.zeros(_FIELDS * LANES + 8)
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
            _store(buffer, _STATE, lane, State(capital, 0.0, 0.0, 0.0, 0.0))
            _store(buffer, _TALLY, lane, Tally(capital, 1.0, 0.0, 0.0, 0.0))
            _store(buffer, _ORDER, lane, NO_ORDER)
            buffer[_STAKING * LANES + lane] = accounts.staking[account]
            cursor[lane], due[lane] = bounds[first + lane], 0
        period, soonest, day = -1, 0, 1
        for row in range(1, rows):
            if accounts.period[row] != period:
                period = accounts.period[row]
                for lane in range(used):
                    for field in range(_FIELDS - _TERMS):
                        value = accounts.terms[accounts.of_run[first + lane], period, field]
                        buffer[(_TERMS + field) * LANES + lane] = value
            if row >= soonest:
                soonest = rows
                for lane in range(used):
                    if due[lane] <= row:
                        at, end = cursor[lane], bounds[first + lane + 1]
                        while at < end and changes.row[at] <= row:
                            for field in range(_TERMS - _ORDER):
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
            for field in range(_STAKING - _TALLY):
                tallies[first + lane, field] = buffer[(_TALLY + field) * LANES + lane]


@inlined
def _advance(buffer: Floats, lane: int, bar: Bar) -> None:
    """Step one run through one bar."""
    before, tally = State(*_five(buffer, _STATE, lane)), Tally(*_five(buffer, _TALLY, lane))
    order = Order(*_five(buffer, _ORDER, lane)[:4])
    a, b = _five(buffer, _TERMS, lane), _five(buffer, _TERMS + 5, lane)
    terms = Terms(*((a[0], True) + a[2:] + b + _five(buffer, _TERMS + 10, lane)))  # noqa: RUF005
    staking = bar.staking + buffer[_STAKING * LANES + lane]
    own = Bar(*(bar[:9] + (staking,) + bar[10:]))  # noqa: RUF005 (numba cannot unpack in a tuple)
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
def _five(buffer: Floats, field: int, lane: int) -> tuple[float, float, float, float, float]:
    at = field * LANES + lane
    return (
        buffer[at],
        buffer[at + LANES],
        buffer[at + 2 * LANES],
        buffer[at + 3 * LANES],
        buffer[at + 4 * LANES],
    )


@inlined
def _store(buffer: Floats, field: int, lane: int, values: tuple[float, ...]) -> None:
    for offset in range(len(values)):
        buffer[(field + offset) * LANES + lane] = values[offset]
