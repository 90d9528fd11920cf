"""Which rows are settlements, where the others repeat them or hold zeros."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from carrywise.data.candles import runs, snap, typical, usual_step
from carrywise.data.checks.scale import NEUTRAL
from carrywise.data.market import LONGEST_USUAL_FUNDING as EIGHT_HOURS
from carrywise.data.market import Finding
from carrywise.data.readers.funding import snapshots
from carrywise.data.readers.funding.column import is_plain
from carrywise.data.readers.sheet import Sheet
from carrywise.errors import InputError
from carrywise.units import HOUR, Flags, Floats, Ints, show_duration

_CHANGES = 6  # in a row, that must keep one rhythm to show that a rate is being repeated


def settlements(
    sheet: Sheet,
    time: Ints,
    rate: Floats,
    interval: int | None,
    prorated: bool,
    found: list[Finding],
) -> tuple[Ints, Ints]:
    """The rows that are settlements, and their times.

    `interval` is the one that was stated. Rates that will be `prorated` sum to the same however
    often they are paid, so they leave no doubt.
    """
    rows, step = np.arange(len(time)), usual_step(time)
    if interval and (samples := snapshots.from_samples(sheet, time, interval, found)):
        return samples
    if step > EIGHT_HOURS - HOUR or not step:
        return rows, time
    if (due := _among_zeros(time, rate, step)) is not None:
        rows = rows[due]
        message = f"The zeros between settlements in {sheet.name} were left out."
        found.append(Finding("read", message, warns=False))
        return rows, time[rows]
    is_sampled = interval is not None and interval > 1.5 * step
    if is_sampled and (paid := snapshots.by_interval(sheet, time, rate, interval or 0, found)):
        return paid
    if step < HOUR / 2:
        rows, last = runs(time // HOUR)
        if np.mean(rate[rows] != rate[last]) > 0.5 and not interval:
            raise InputError(
                f"The funding in {sheet.name} changes within the hour, so it is a running "
                "estimate and not what was paid. Give the settlements with --funding, or say how "
                "often it is paid with --funding-interval."
            )
    hours, step = snap(time[rows]), max(round(step / HOUR), 1) * HOUR
    if interval:
        changes = hours[1:][rate[rows][1:] != rate[rows][:-1]] % interval
        phase = changes[0] if len(changes) > 2 and not np.ptp(changes) else 0
        length, into = np.full(len(rows), interval), (hours - phase) % interval
    else:
        length, into = _rhythm(sheet, hours, rate[rows], step, prorated, found)
    repeated = length > step
    settled = np.where(repeated, hours - into, time[rows])
    first, _ = runs(settled)
    if len(first) < len(time):
        lengths = [show_duration(each) for each in np.unique(np.maximum(length, step))[::-1]]
        message = (
            f"{sheet.name} repeats each funding rate on several rows. Its {len(time):,} rows were "
            f"counted as {len(first):,} settlements, every {' or '.join(lengths)}."
        )
        if len(lengths) > 1:
            message += " Near a change of interval that count is inferred; --funding is exact."
        surprise = is_plain(sheet) and not interval
        if surprise:
            message += f" If every row is paid, pass --funding-interval {show_duration(step)}."
        found.append(Finding("repeated funding", message, warns=len(lengths) > 1 or surprise))
    return rows[first], settled[first]


def _among_zeros(time: Ints, rate: Floats, step: int) -> Flags | None:
    """The settlements of a table that holds zero between them, if it is such a table."""
    paid = time[rate != 0]
    gaps = np.diff(snap(paid))
    if np.mean(rate == 0) < 0.45 or not len(gaps) or not gaps.all():
        return None
    length = min(typical(gaps), EIGHT_HOURS)
    if length < 1.5 * step or (step >= HOUR and np.mean(gaps % length == 0) < 0.8):
        return None  # the zeros are rates
    latest = paid[(np.searchsorted(paid, time, side="right") - 1).clip(0)]
    return (time - latest + step // 2) % length < step


def _rhythm(
    sheet: Sheet, hours: Ints, rate: Floats, step: int, prorated: bool, found: list[Finding]
) -> tuple[Ints, Ints]:
    """For each row, the funding interval that the changes of rate show, and how far into it.

    A repeated rate changes only every 2, 4 or 8 hours. A truly hourly one also stays put, at
    the neutral rate, but between such spells it changes at any hour.
    """
    changed = np.flatnonzero(rate[1:] != rate[:-1]) + 1
    changes = hours[changed[hours[changed] - hours[changed - 1] <= step]]  # a gap hides the hour
    length, anchor = np.full(len(hours), step), hours
    # A rate that holds for days at a time shows no rhythm, whatever hours it changes at.
    lively = bool((np.diff(changes) <= EIGHT_HOURS).any())
    # Two changes will do if they are at the usual hours, as in a table of one day.
    usual = not is_plain(sheet) and not (changes % EIGHT_HOURS).any()
    if shown := lively and (len(changes) >= 3 or usual):
        width = min(_CHANGES, len(changes) - 1)
        rhythm = np.gcd.reduce(sliding_window_view(np.diff(changes), width), axis=1)
        rhythm = np.gcd(rhythm, EIGHT_HOURS)
        # Each spell takes the longer of the rhythms that end and begin with it.
        spell = (np.searchsorted(changes, hours, side="right") - 1).clip(0)
        sides = [rhythm[(spell - back).clip(0, len(rhythm) - 1)] for back in (width - 1, 0)]
        length, anchor = np.maximum(*sides), changes[spell]
    if np.mean(np.isclose(rate, NEUTRAL * step / EIGHT_HOURS) & (length > step)) > 0.05:
        length = np.full(len(hours), step)  # each row holds only its share of the neutral rate
    # Rows that stand as settlements, yet hold what is typical of eight hours, leave a doubt.
    close = (np.diff(hours, prepend=0) <= step) & (length <= step)
    neutral = np.isclose(rate, NEUTRAL) | np.isclose(rate, 100 * NEUTRAL)
    eightfold = step == HOUR and close.sum() > 8 and neutral[close].mean() > 0.2
    too_still = not shown and len(hours) - len(changed) > 3 and typical(rate) != 0
    too_still = too_still and not np.isclose(rate, NEUTRAL * step / EIGHT_HOURS).any()
    if (eightfold or too_still) and not prorated:
        doubt = (
            f"{sheet.name} has a funding rate every {show_duration(step)}. Each row could be a "
            "settlement, or could repeat a rate that is paid every 8h."
        )
        flags = f"--funding-interval {show_duration(step)} or --funding-interval 8h"
        if lively or not is_plain(sheet):
            prorate = " If each pays its share of it, call the column funding_rate_8h."
            raise InputError(f"{doubt} Say which with {flags}.{prorate}")
        message = f"{doubt} All were paid, as the plain format says. Confirm with {flags}."
        found.append(Finding("repeated funding", message))
    return length, (hours - anchor) % length
