"""Funding from sheets: its unit, its zone, and which rows are settlements."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from carrywise.data.candles import Funding, runs, snap, typical, usual_step
from carrywise.data.market import LONGEST_USUAL_FUNDING as EIGHT_HOURS
from carrywise.data.market import Finding
from carrywise.data.readers.hints import Hints, zone
from carrywise.data.readers.names import meaning, words
from carrywise.data.readers.prices.legs import list_names, skipped_rows, zone_note
from carrywise.data.readers.sheet import Sheet, is_number
from carrywise.data.readers.stamps import read_stamps, to_utc
from carrywise.errors import InputError
from carrywise.units import DAY, HOUR, MINUTE, YEAR, Flags, Floats, Ints, show_duration, show_time

_NEUTRAL = 1e-4  # for eight hours: what venues pay while the premium is small
_CHANGES = 6  # in a row, that must keep one rhythm to show that a rate is being repeated
_SUMMER_TIME_ZONES = (
    *("America/Los_Angeles", "America/Denver", "America/Chicago", "America/New_York"),
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
)


def rate_column(sheet: Sheet, hints: Hints, *, sure: bool) -> int | None:
    """The column of rates. If the sheet is `sure` to hold funding, a lone column will do."""
    if (column := sheet.find("funding", "rate", hints)) is not None:
        return column
    opens, closes = (sheet.find("funding", job, hints) for job in ("open", "close"))
    if opens is not None and closes is not None:
        # Freqtrade keeps funding as candles, with the rate as the open and zeros beside it.
        return opens if set(sheet.sample(closes)) <= {"0", "0.0", "0,0"} else None
    return sheet.lone() if sure else None


def _is_plain(sheet: Sheet) -> bool:
    """Whether a sheet is in the plain format, which says that a row is a settlement's fraction."""
    return list(sheet.header) == ["timestamp", "funding_rate"] and is_number(sheet.table[0])


def _has_bars(sheet: Sheet, hints: Hints) -> bool:
    """Whether the rates stand beside a perp's prices, so that each row is a bar."""
    if (chosen := hints.column.get("perp.close")) and words(chosen) in map(words, sheet.header):
        return True
    return any(m and m.field == "close" and m.role != "mark" for m in map(meaning, sheet.header))


def read_funding(sheet: Sheet, hints: Hints, found: list[Finding]) -> Funding:
    """A sheet's settlements, as fractions, oldest first."""
    column = rate_column(sheet, hints, sure=True)
    if column is None:
        raise sheet.lacks("funding", "rate")
    stamps = read_stamps(sheet, "funding", hints)
    rate = sheet.numbers(column, hints, stamps.rows)
    known = ~np.isnan(rate)
    if not known.any():
        raise InputError(f"{sheet.name} has no rates in {sheet.header[column]!r}. Check the file.")
    if sheet.metadata:
        return Funding(stamps.time[known], rate[known])
    found += [*skipped_rows(sheet, stamps, column), *zone_note(stamps, "funding", hints)]
    time, step = stamps.time, usual_step(stamps.time)
    beside = _has_bars(sheet, hints)
    if beside and step > EIGHT_HOURS and hints.stamp_of("perp") != "close":
        time = time + step  # the sum over a long bar is known at its close
    rows = np.flatnonzero(known)
    rows = rows[np.argsort(time[rows], kind="stable")]
    rows = rows[_unique(time[rows], rate[rows], sheet.name)]
    settled, at = _settlements(sheet, time[rows], rate[rows], hints, found)
    rows = rows[settled]
    at_close = stamps.at_close or hints.stamp_of("perp") == "close"
    if at_close and beside and _off_hours(at).any() and not _off_hours(at - step).any():
        at = at - step  # each rate was settled as its row's bar opened
    interval, step = hints.funding_interval, usual_step(snap(at))
    if interval is None and _is_plain(sheet) and step in (12 * HOUR, DAY):
        interval = step
        message = (
            f"The rows of {sheet.name} are {show_duration(step)} apart, and each was taken as all "
            "the funding of its period. If they are samples, give every settlement instead."
        )
        found.append(Finding("funding interval", message))
    funding = Funding(at, rate[rows], interval)
    _check_hours(sheet, funding, None if stamps.local is None else stamps.local[rows], hints, found)
    return replace(funding, rate=funding.rate / _unit(sheet, column, funding, hints, found))


def join_funding(parts: Sequence[tuple[str, Funding]]) -> Funding:
    """One series from named parts in any order, which may overlap."""
    time = np.concatenate([part.time for _, part in parts])
    order = np.argsort(snap(time), kind="stable")
    time, rate = time[order], np.concatenate([part.rate for _, part in parts])[order]
    rows = _unique(snap(time), rate, list_names([name for name, _ in parts]))
    return Funding(time[rows], rate[rows], parts[0][1].interval)


def _unique(time: Ints, rate: Floats, name: str) -> Ints:
    """One row for each of some sorted times. Repeats may differ by a website's rounding."""
    first, _ = runs(time)
    differ = np.maximum.reduceat(rate, first) - np.minimum.reduceat(rate, first) > 1e-6
    if differ.any():
        raise InputError(
            f"There are different funding rates for {show_time(time[first[differ]][0])} in {name}. "
            "Give the funding of one perpetual, with the time of day in its stamps."
        )
    return first


def _settlements(
    sheet: Sheet, time: Ints, rate: Floats, hints: Hints, found: list[Finding]
) -> tuple[Ints, Ints]:
    """The rows that are settlements, and their times. The rest repeat them, or hold zeros."""
    rows, step = np.arange(len(time)), usual_step(time)
    if step > EIGHT_HOURS - HOUR or not step:
        return rows, time
    if (due := _among_zeros(time, rate, step)) is not None:
        rows = rows[due]
        message = f"The zeros between settlements in {sheet.name} were left out."
        found.append(Finding("read", message, warns=False))
        return rows, time[rows]
    if step < HOUR / 2:
        rows, last = runs(time // HOUR)
        if np.mean(rate[rows] != rate[last]) > 0.5 and not hints.funding_interval:
            raise InputError(
                f"The funding in {sheet.name} changes within the hour, so it is a running "
                "estimate and not what was paid. Give the settlements with --funding."
            )
    hours, step = snap(time[rows]), max(round(step / HOUR), 1) * HOUR
    if hints.funding_interval:
        length, into = np.full(len(rows), hints.funding_interval), hours % hints.funding_interval
    else:
        length, into = _rhythm(sheet, hours, rate[rows], step, found)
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
        surprise = _is_plain(sheet) and not hints.funding_interval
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
    sheet: Sheet, hours: Ints, rate: Floats, step: int, found: list[Finding]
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
    usual = not _is_plain(sheet) and not (changes % EIGHT_HOURS).any()
    if shown := lively and (len(changes) >= 3 or usual):
        width = min(_CHANGES, len(changes) - 1)
        rhythm = np.gcd.reduce(sliding_window_view(np.diff(changes), width), axis=1)
        rhythm = np.gcd(rhythm, EIGHT_HOURS)
        # Each spell takes the longer of the rhythms that end and begin with it.
        spell = (np.searchsorted(changes, hours, side="right") - 1).clip(0)
        sides = [rhythm[(spell - back).clip(0, len(rhythm) - 1)] for back in (width - 1, 0)]
        length, anchor = np.maximum(*sides), changes[spell]
    if np.mean(np.isclose(rate, _NEUTRAL * step / EIGHT_HOURS) & (length > step)) > 0.05:
        length = np.full(len(hours), step)  # each row holds only its share of the neutral rate
    # Rows that stand as settlements, yet hold what is typical of eight hours, leave a doubt.
    close = (np.diff(hours, prepend=0) <= step) & (length <= step)
    neutral = np.isclose(rate, _NEUTRAL) | np.isclose(rate, 100 * _NEUTRAL)
    eightfold = step == HOUR and close.sum() > 8 and neutral[close].mean() > 0.2
    too_still = not shown and len(hours) - len(changed) > 3 and typical(rate) != 0
    too_still = too_still and not np.isclose(rate, _NEUTRAL * step / EIGHT_HOURS).any()
    if eightfold or too_still:
        doubt = (
            f"{sheet.name} has a funding rate every {show_duration(step)}. Each row could be a "
            "settlement, or could repeat a rate that is paid every 8h."
        )
        flags = f"--funding-interval {show_duration(step)} or --funding-interval 8h"
        if lively or not _is_plain(sheet):
            raise InputError(f"{doubt} Say which with {flags}.")
        message = f"{doubt} All were paid, as the plain format says. Confirm with {flags}."
        found.append(Finding("repeated funding", message))
    return length, (hours - anchor) % length


def _off_hours(time: Ints) -> Flags:
    """Settlements in a steady rhythm that miss its hours, such as 00:00, 08:00 and 16:00 UTC."""
    gaps = np.diff(snap(time))
    steady = (gaps[1:] == gaps[:-1]) & (gaps[1:] > 0) & (EIGHT_HOURS % gaps[1:].clip(1) == 0)
    return ((time[1:-1] + MINUTE) % gaps[1:].clip(1) >= HOUR / 2)[steady]


def _check_hours(
    sheet: Sheet, funding: Funding, local: Ints | None, hints: Hints, found: list[Finding]
) -> None:
    off = _off_hours(funding.time)
    if off.sum() <= 0.01 * len(off):
        return
    problem = f"The settlements in {sheet.name} miss the usual hours of 00:00, 08:00 and 16:00 UTC"
    if _has_bars(sheet, hints):
        problem += " (a repeated rate counts from the row in which it changes)"
    stated = hints.zone_of("funding")
    if local is None or stated is UTC:
        found.append(Finding("stamps", f"{problem}. Check that its times are the venue's."))
        return
    names = [f"UTC{hours:+d}" for hours in range(-11, 14)] + ["UTC+5:30", *_SUMMER_TIME_ZONES]
    fits = [name for name in names if not _off_hours(to_utc(local, zone(name))).any()]
    why = f"when read as {stated}" if stated else "and name no zone, so they look like local time"
    choices = f" These zones fit: {', '.join(fits)}." if fits else ""
    raise InputError(
        f"{problem} {why}.{choices} Name the zone with --timezone funding=ZONE, or with "
        "--timezone ZONE if the other files share it. If they are UTC, pass --timezone UTC."
    )


def _unit(sheet: Sheet, column: int, funding: Funding, hints: Hints, found: list[Finding]) -> float:
    """What a sheet's rates must be divided by to be fractions."""
    size = np.abs(funding.rate) * EIGHT_HOURS / max(usual_step(funding.time) or EIGHT_HOURS, HOUR)
    neutral = np.isclose(size, _NEUTRAL).mean() > 0.05
    # As a fraction, 0.002 is over 200% a year, and a quarter of that never keeps changing sign.
    two_sided = min(np.mean(funding.rate > 0), np.mean(funding.rate < 0)) > 0.2
    large = not neutral and (typical(size) >= (5e-4 if two_sided else 2e-3) or size.mean() >= 3e-3)
    in_percent = np.isclose(size, 100 * _NEUTRAL).mean() > 0.05
    # A few values in the plain format are a scenario written by hand, and not a venue's export.
    by_hand = _is_plain(sheet) and not in_percent and len(np.unique(size)) < 10
    yearly = _NEUTRAL * YEAR / EIGHT_HOURS
    if np.mean(np.isclose(funding.rate, yearly) | np.isclose(funding.rate, 100 * yearly)) > 0.05:
        raise InputError(
            f"{sheet.header[column]!r} in {sheet.name} holds rates a year. Give the rate of each "
            "settlement, or name its column with --column funding.rate=NAME."
        )
    if {"bp", "bps"} & set(words(sheet.header[column])):
        unit, divisor = "basis points", 1e4
    elif sheet.is_percent(column, hints.funding_unit):
        unit, divisor = "percentages", 100.0
    elif large and hints.funding_unit is None and not by_hand:
        raise InputError(
            f"The funding in {sheet.name} is typically {typical(np.abs(funding.rate)):g}, which is "
            "ordinary as a percentage and extreme as a fraction. Say which with --funding-unit "
            "percent or --funding-unit fraction."
        )
    else:
        unit, divisor = "fractions", 1.0
    worst = int(np.argmax(np.abs(funding.rate)))
    if abs(funding.rate[worst]) / divisor > 0.5:
        raise InputError(
            f"{sheet.name} has a funding rate of {funding.rate[worst] / divisor:.0%} at "
            f"{show_time(funding.time[worst])}, which no venue pays. Check the row and the file."
        )
    if neutral and in_percent:
        doubt = " Some look like fractions and some like percentages: check the file."
    elif neutral and divisor > 1:
        doubt = " They look like fractions: check --funding-unit."
    elif large and divisor == 1 and hints.funding_unit is None:
        doubt = " They are very large: confirm with --funding-unit fraction or percent."
    elif len(size) > 30 and not size.any():
        doubt = " They are all zero: check that they were not rounded."
    else:
        doubt = ""
    message = f"Funding rates were read from {sheet.header[column]!r}, as {unit}.{doubt}"
    found.append(Finding("read", message, warns=bool(doubt)))
    return divisor
