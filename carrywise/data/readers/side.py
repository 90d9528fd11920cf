"""The series that stand beside a market: staking rates, a staked token's peg, and book depth.

Each value is stamped by the time at which it became known, so a day's value by the day's end.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from carrywise.data.candles import runs, typical, usual_step
from carrywise.data.readers.hints import Hints
from carrywise.data.readers.legs import list_names, skipped_rows, zone_note
from carrywise.data.readers.names import meaning, words
from carrywise.data.readers.sheet import Sheet
from carrywise.data.readers.sources import sheets
from carrywise.data.readers.stamps import Stamps, read_stamps
from carrywise.data.series import Series
from carrywise.errors import InputError
from carrywise.units import DAY, Floats, Ints, show_time

_SMOOTHED = re.compile(r"[se]?ma\d*|avg|average|mean|rolling|\d+d")
# A sheet's values at its dated rows, the column that they rest on, and how they were read.
_Values = Callable[[Sheet, Stamps, Hints], tuple[Floats, int, str]]


def read_staking(source: Any, **hints: Any) -> Series:
    """Staking rates, as fractions a year, from a file or a pandas object."""
    return _series(source, "staking", _staking, Hints.parse(hints))


def read_peg(source: Any, reference: Any = None, **hints: Any) -> Series:
    """The staked token's price in coins: a series of ratios, or prices over the coin's own."""
    parsed = Hints.parse(hints)
    peg = _series(source, "peg", _prices, parsed)
    if reference is not None:
        coin = _series(reference, "peg", _prices, parsed)
        time, ours, theirs = np.intersect1d(peg.time, coin.time, return_indices=True)
        if len(time) < 2:
            raise InputError(
                f"{peg.name} and {coin.name} share fewer than two times. Give --peg and "
                "--peg-reference for the same dates, at one interval."
            )
        ratio = peg.value[ours] / coin.value[theirs]
        peg = Series(f"{peg.name} over {coin.name}", time, ratio, peg.notes + coin.notes)
    if not 0.5 < (usual := typical(peg.value)) < 2:
        raise InputError(
            f"The peg in {peg.name} is typically {usual:.6g}, but a staked token is worth about "
            "one coin. Give the token's price with --peg and the coin's with --peg-reference."
        )
    return peg


def read_depth(source: Any, **hints: Any) -> Series:
    """Coins resting within 1% of the mid, as the mean of the two sides."""
    return _series(source, "depth", _depth, Hints.parse(hints))


def _series(source: Any, role: str, read: _Values, hints: Hints) -> Series:
    names, times, values, notes = [], [], [], []
    for sheet in sheets(source, f"the {role} table", hints):
        stamps = read_stamps(sheet, role, hints)
        value, column, note = read(sheet, stamps, hints)
        names.append(Path(sheet.name).name)
        time, step = stamps.time, usual_step(stamps.time)
        written = time if stamps.local is None else stamps.local
        found = meaning(sheet.header[column])
        is_close = role == "peg" and found is not None and found.field == "close" and found.rank < 2
        is_period = is_close or (step == DAY and not (written % DAY).any())
        stated = hints.stamped.get(role) or ("close" if stamps.at_close else None)
        if stated == "open" or (is_period and stated is None):
            time = time + step
            note += " Each value counts from the end of its period, when it became known."
        times.append(time)
        values.append(value)
        findings = skipped_rows(sheet, stamps, column) + zone_note(stamps, role, hints)
        notes += [f"{names[-1]}: {note}", *(finding.message for finding in findings)]
    name, time, value = list_names(names), np.concatenate(times), np.concatenate(values)
    order = np.argsort(time, kind="stable")
    order = order[~np.isnan(value[order])]
    time, value = time[order], value[order]
    first, last = runs(time)
    low, high = np.minimum.reduceat(value, first), np.maximum.reduceat(value, first)
    if (differ := ~np.isclose(low, high, rtol=1e-3)).sum() > len(names):
        raise InputError(
            f"{name} has different values for {show_time(time[first[differ]][0])}. Give one "
            "series, with the time of day in its stamps."
        )
    if blank := sum(map(len, values)) - len(order):
        notes.append(f"{name} has no value in {blank:,} of its rows, where the one before holds.")
    return Series(name, time[last], value[last], tuple(dict.fromkeys(notes)))


def _column(
    sheet: Sheet, role: str, job: str, hints: Hints, rank: Callable[[set[str]], Any]
) -> int:
    """The column that `rank` puts lowest by the words of its name. None rules one out."""
    if (chosen := sheet.chosen(role, job, hints)) is not None:
        return chosen
    fields = [found and found.field for found in map(meaning, sheet.header)]
    others = [
        c for c, name in enumerate(sheet.header) if name and fields[c] not in ("time", "symbol")
    ]
    ranks = {column: rank(set(words(sheet.header[column]))) for column in others}
    column = sheet.best({c: r for c, r in ranks.items() if r is not None}, role, job)
    if column is None and (len(others) != 1 or fields[others[0]] == "rate"):
        raise sheet.lacks(role, job)
    return others[0] if column is None else column


def _numbers(
    sheet: Sheet, column: int, stamps: Stamps, hints: Hints, *, signed: bool = False
) -> Floats:
    values = sheet.numbers(column, hints, stamps.rows)
    if not signed and (values <= 0).any():
        row = np.arange(len(sheet.table))[stamps.rows][np.argmax(values <= 0)]
        raise sheet.refuse(column, row, "is not above zero. Correct the cell, or empty it.")
    if np.isnan(values).all():
        raise InputError(f"{sheet.name} has no values in {sheet.header[column]!r}. Check the file.")
    return values


def _staking(sheet: Sheet, stamps: Stamps, hints: Hints) -> tuple[Floats, int, str]:
    def rank(said: set[str]) -> tuple[bool, ...] | None:
        if "funding" in said or not said & {"apr", "apy", "rate", "yield", "staking"}:
            return None
        # A protocol's rate is before its fee, which the holder does not keep.
        smoothed = any(map(_SMOOTHED.fullmatch, said))
        return "protocol" in said, smoothed, "apr" not in said, len(said) > 1

    column = _column(sheet, "staking", "rate", hints, rank)
    name, values = sheet.header[column], _numbers(sheet, column, stamps, hints, signed=True)
    usual = typical(np.abs(values))
    percent = sheet.is_percent(column, hints.staking_unit)
    if not percent and hints.staking_unit is None:
        percent = usual >= 1  # as a fraction, that would be 100% a year
        if 0.25 < usual < 1:
            raise InputError(
                f"The staking rate in {sheet.name} is typically {usual:g}, which could be a "
                "percentage or a fraction. Pass --staking-unit percent or fraction."
            )
        if 0 < usual < 0.001:
            raise InputError(
                f"The staking rate in {sheet.name} is typically {usual:g}, which looks like a "
                "rate a day. Give rates a year, or confirm with --staking-unit fraction."
            )
    values, usual = (values / 100, usual / 100) if percent else (values, usual)
    if np.nanmax(np.abs(values)) >= 1:
        raise InputError(
            f"{name!r} in {sheet.name} reaches {np.nanmax(np.abs(values)):.0%} a year, which is no "
            "staking rate. Check the file, --staking-unit and --column staking.rate=NAME."
        )
    unit = "percent" if percent else "fractions"
    note = f"staking is from {name!r}, in {unit} a year, typically {usual:.2%}."
    if "apy" in words(name):
        values, note = np.log1p(values), f"{note} Its compounding is taken out."
    return values, column, note


def _prices(sheet: Sheet, stamps: Stamps, hints: Hints) -> tuple[Floats, int, str]:
    def rank(said: set[str]) -> tuple[int, int] | None:
        kinds = ({"peg", "ratio"}, {"close", "last"}, {"price", "rate"})
        return next(((n, len(said)) for n, kind in enumerate(kinds) if said & kind), None)

    column = _column(sheet, "peg", "close", hints, rank)
    note = f"prices are from {sheet.header[column]!r}."
    return _numbers(sheet, column, stamps, hints), column, note


def _depth(sheet: Sheet, stamps: Stamps, hints: Hints) -> tuple[Floats, int, str]:
    def side(*names: str) -> int:
        def rank(said: set[str]) -> tuple[bool, ...] | None:
            if said & {"price", "px"} or not said & {*names, "depth"}:
                return None
            return not said & set(names), said in farther, bool(said & money)

        return _column(sheet, "depth", "coins", hints, rank)

    money = {"usd", "usdt", "usdc", "notional", "quote"}
    farther = [set(words(name)) for name in sheet.header if _reach(name) != 1]
    columns = list(dict.fromkeys([side("bid", "bids"), side("ask", "asks")]))
    names = [sheet.header[column] for column in columns]
    if "depth.coins" not in hints.column and any(money & set(words(name)) for name in names):
        raise InputError(
            f"{names[0]!r} in {sheet.name} looks like money, but depth is in coins. Divide it by "
            "the price, or name a column of coins with --column depth.coins=NAME."
        )
    if "depth.coins" not in hints.column and (odd := [n for n in names if _reach(n) != 1]):
        raise InputError(
            f"{odd[0]!r} in {sheet.name} is not the depth within 1% of the mid. Give that, or "
            "take this column for it with --column depth.coins=NAME."
        )
    values = np.mean([_numbers(sheet, column, stamps, hints) for column in columns], axis=0)
    what = f"the mean of {names[0]!r} and {names[1]!r}" if len(names) > 1 else repr(names[0])
    if ["percentage"] in (said := [words(name) for name in sheet.header]):
        level = sheet.numbers(said.index(["percentage"]), hints, stamps.rows)
        values = _mean_by_time(stamps.time, np.where(np.abs(level) == 1, values, np.nan))
        if np.isnan(values).all():
            raise InputError(f"{sheet.name} has no rows with a 'percentage' of 1. Give those.")
        what += " in the rows for 1%"
    return values, columns[0], f"depth is {what}, taken as coins on one side within 1% of the mid."


def _reach(name: str) -> float:
    """How far from the mid a column's name says that it counts, in percent. Unsaid, it is 1."""
    found = re.search(r"(?i)((?:0_|\d+\.)?\d+)[ _]?(%|pct|percent|bp)", name)
    if found is None:
        return 1.0
    return float(found[1].replace("_", ".")) / (100 if found[2].lower() == "bp" else 1)


def _mean_by_time(time: Ints, values: Floats) -> Floats:
    """For each row, the mean of the known values of its time. Binance has a row for each level."""
    group, known = np.unique(time, return_inverse=True)[1], ~np.isnan(values)
    count = np.bincount(group, known)
    return (np.bincount(group, np.nan_to_num(values)) / np.where(count, count, np.nan))[group]
