"""Where a leg's prices stop meaning what they did: a delisting, an open candle, a new unit."""

import time as clock

import numpy as np

from carrywise.data.candles import Candles, typical
from carrywise.data.market import LONGEST_USUAL_FUNDING, Finding
from carrywise.units import Flags, Floats, iso, show_duration, show_time

_RECENT = 200  # bars that show what is usual for a leg
_JUMP = 1.9  # the least factor across a halt that may be a split
_BLOCK = 1 << 14
_THIN, _TINY = 0.2, 0.01  # of the usual volume. benchmarks/misreads.py measures the errors
_NEW_UNIT = 50  # the least factor with no halt at all


def until_last_trade(leg: Candles, other: Candles, role: str, found: list[Finding]) -> Candles:
    """A leg without the flat bars that venues go on printing, with funding, after a delisting."""
    idle = leg.volume is not None and leg.volume[-1] == 0
    if len(leg.time) < 3 or not (idle or leg.close[-1] == leg.close[-2]):
        return leg
    dead = leg.volume == 0 if idle else leg.close == leg.close[-1]
    dead = np.asarray(dead)
    if dead.all():
        return leg
    alive = len(dead) - int(np.argmin(dead[::-1])) + (not idle)
    end, length = int(leg.time[alive - 1]) + leg.interval, int(leg.time[-1] - leg.time[alive - 1])
    if idle:
        is_dead = length >= LONGEST_USUAL_FUNDING and len(dead) - alive > 1
    else:  # a scenario written by hand may stand still too, but then both legs do
        moved = [np.diff(leg.close[:alive][-_RECENT:]), np.diff(other.close[other.time >= end])]
        is_lively = all(len(moves) > 3 and np.mean(moves != 0) > 0.5 for moves in moved)
        is_dead = length >= LONGEST_USUAL_FUNDING and len(dead) - alive > 4 and is_lively
    if not is_dead or alive < 2:
        return leg
    message = (
        f"The {role} has not traded since {show_time(end)}, as after a delisting, so the market "
        f"ends there. The {len(dead) - alive:,} flat bars that follow are left out, with their "
        "funding."
    )
    found.append(Finding("inactive", message, end, end))
    return leg.take(slice(alive))


def without_open_bar(
    leg: Candles, other: Candles, role: str, found: list[Finding], *, said_open: bool = False
) -> Candles:
    """A leg without a last bar that was downloaded before it closed. Its basis would be false.

    That takes strong evidence, such as a file that `said_open`. Less gives only a warning.
    """
    start = int(leg.time[-1])
    end = start + leg.interval
    if len(leg.time) < 3 or start >= other.time[-1] + other.interval:
        return leg
    is_running = start <= clock.time_ns() // 1_000_000 < end
    is_sure, is_likely = (True, True) if said_open or is_running else _looks_open(leg, other)
    bar = f"The last {role} bar, from {show_time(start)},"
    if is_sure:
        message = f"{bar} was saved before it closed, which makes a false basis. It was left out."
        found.append(Finding("unfinished bar", message, warns=False))
        return leg.take(slice(-1))
    if is_likely:
        message = (
            f"{bar} may have been saved before it closed, which would make a false basis. It was "
            f"kept. To leave it out, pass --end {iso(start)[:16]}."
        )
        found.append(Finding("unfinished bar", message, end, end))
    return leg


def _looks_open(leg: Candles, other: Candles) -> tuple[bool, bool]:
    """Whether the figures of a leg's last bar prove that it had not closed, and suggest it."""
    ours = leg.take(slice(-_RECENT, None))
    if len(ours.time) < 12 or _is_halted(ours):
        return False, False
    theirs = other.take(slice(*np.searchsorted(other.time, [ours.time[0], ours.time[-1] + 1])))
    jump = _basis_jump(ours, theirs) if other.interval == leg.interval else np.nan
    busy = 1 if np.isnan(jump) else np.fmax(_last_volume(theirs), 1)
    share = _last_volume(ours) / busy
    is_thin, is_flat = share < _THIN, _is_flat(ours, 0.25)
    if np.isnan(share):  # then it must have stood still while the other leg moved away
        is_sure = _is_flat(ours, 0.1) and jump > 1
    else:  # and unlike any earlier bar, as a quiet coin has many such
        volume, still = np.asarray(ours.volume), _flat(ours, 0.1)
        earlier = volume[1:-1]
        alike = (earlier <= 3 * volume[-1]) & ((earlier > 0) | (volume[-1] == 0))
        is_sure = is_thin and still[-1] and (jump > 1 or not (alike & still[:-1]).any())
        is_sure = is_sure or (0 < share < _TINY and not alike.any())
    # Any one sign occurs by chance, unless it is a large jump just where this leg alone ends.
    is_cut = other.time[-1] > ours.time[-1] and jump > 3
    return bool(is_sure), bool(is_cut or sum([is_flat, is_thin, jump > 1]) >= 2)


def _is_halted(leg: Candles) -> bool:
    """Whether the bar before the last was idle too. Such bars are kept, and marked stale."""
    return leg.volume is not None and not leg.volume[-2:].any()


def _basis_jump(ours: Candles, theirs: Candles) -> float:
    """The last change of the basis, over the largest shortly before. NaN where that is unknown."""
    time, mine, matched = np.intersect1d(ours.time, theirs.time, return_indices=True)
    if len(time) < 12 or time[-1] != ours.time[-1]:
        return np.nan
    steps = np.abs(np.diff(np.log(ours.close[mine] / theirs.close[matched])))
    # A basis that never moved is a scenario written by hand.
    return float(steps[-1] / max(steps[-48:-1].max(), 5e-4)) if typical(steps) > 1e-9 else np.nan


def _flat(leg: Candles, share: float) -> Flags:
    """Which bars barely left the close before them. With a high, that is a `share` of a move."""
    moves = np.abs(np.diff(np.log(leg.close)))
    if leg.high is None:
        return moves < 0.02 * typical(moves)
    return (moves < share * typical(moves)) & (leg.high[1:] <= leg.close[1:])


def _is_flat(leg: Candles, share: float) -> bool:
    """Whether the last bar is flat, as this leg's seldom are."""
    flat = _flat(leg, share)
    return bool(flat[-1] and flat.mean() < 0.1)


def _last_volume(leg: Candles) -> float:
    """Over what was usual just before it. NaN where that is not known."""
    usual = np.nan if leg.volume is None else typical(leg.volume[-25:-1])
    return float(leg.volume[-1] / usual) if leg.volume is not None and usual > 0 else np.nan


def in_one_unit(leg: Candles, role: str, found: list[Finding]) -> Candles:
    """A leg in its latest unit, where it resumes after a halt at a power of ten times its price."""
    for row in _jumps(leg.close)[:50]:
        before, after = leg.close[max(row - 5, 0) : row], leg.close[row : row + 5]
        factor, halt = leg.close[row] / leg.close[row - 1], _halt_before(leg, row)
        lasts = len(after) > 1 and abs(np.log(np.median(after) / np.median(before) / factor)) < 0.4
        if not lasts or not (halt or abs(np.log(factor)) > np.log(_NEW_UNIT)):
            continue
        power, time = round(np.log10(factor)), int(leg.time[row]) + leg.interval
        what = f"The {role} goes from {leg.close[row - 1]:,.6g} to {leg.close[row]:,.6g} at "
        what += show_time(time) + (f", after a halt of {show_duration(halt)}" if halt else "")
        drift = 3 * _drift(leg.close[max(row - _RECENT, 0) : row], halt / leg.interval + 1)
        if halt and power and abs(np.log(factor / 10.0**power)) < 0.4 and drift < abs(power):
            leg = leg.per_coin(np.where(np.arange(len(leg.time)) < row, 10.0**-power, 1.0))
            message = (
                f"{what}, as when a coin is redenominated. Its earlier bars were restated in the "
                f"new unit, by a factor of {10.0**power:,.10g}. If the symbol was reused for "
                "another coin, use --start or --end to keep to one side."
            )
        elif abs(np.log(factor)) > drift:
            message = (
                f"{what}. That counts as a real move, and can cause a liquidation. If it is a "
                "split, another unit or a reused symbol, keep to one side with --start or --end."
            )
        else:
            continue
        if role != "mark":
            found.append(Finding("change of unit", message, time - leg.interval, time))
    return leg


def _jumps(close: Floats) -> list[int]:
    """The rows at which a price jumps. Few blocks of rows have a range that allows one."""
    rows: list[int] = []
    for start in range(0, len(close) - 1, _BLOCK):
        block = close[start : start + _BLOCK + 1]
        if block.max() > _JUMP * block.min():
            ratio = block[1:] / block[:-1]
            rows += (np.flatnonzero((ratio > _JUMP) | (ratio < 1 / _JUMP)) + start + 1).tolist()
    return rows


def _halt_before(leg: Candles, row: int) -> int:
    """For how long a leg had no bars, no volume or one price, before one of its rows."""
    last = row - 1
    while last and _is_idle(leg, last):
        last -= 1
    halt = int(leg.time[row] - leg.time[last]) - leg.interval
    # Prices that never moved before are a scenario written by hand, and not a halt.
    return halt if last or leg.time[row] - leg.time[row - 1] > leg.interval else 0


def _is_idle(leg: Candles, row: int) -> bool:
    return bool(leg.close[row] == leg.close[row - 1] if leg.volume is None else not leg.volume[row])


def _drift(close: Floats, bars: float) -> float:
    """The standard deviation of a log price over some bars."""
    return float(np.diff(np.log(close)).std() * np.sqrt(bars)) if len(close) > 2 else 0.0
