"""Rates a year: what staking pays, and what cash earns."""

import re
from typing import Any

import numpy as np

from carrywise.data.candles import typical
from carrywise.data.readers.hints import Hints
from carrywise.data.readers.names import words
from carrywise.data.readers.sheet import Sheet
from carrywise.data.readers.side.common import (
    Values,
    numbers,
    read_series,
    refuse_change_of_unit,
    value_column,
)
from carrywise.data.readers.stamps import Stamps
from carrywise.data.series import Series
from carrywise.errors import InputError
from carrywise.units import DAY, Floats, Ints

_SMOOTHED = re.compile(r"[se]?ma\d*|avg|average|mean|rolling|\d+d")
_ONE_UNIT = "Write the whole column as fractions, or as percentages."
# FRED's money-market series, all of which are in percent.
_FRED = re.compile(
    r"(?i)[DW]TB\d+(WK|YR)?|TB\d+(MS|WK|YR)|[DW]?GS\d+(MO?)?|SOFR\w*|EFFR|OBFR|DFF|FF|FEDFUNDS|IOER|IORB"
)
_PLAIN = {"rate", "cash", "value", "apr", "fraction", "annual", "yearly", "interest"}


def read_staking(source: Any, **hints: Any) -> Series:
    """Staking rates, as fractions a year, from a file or a pandas object."""
    return read_series(source, "staking", _staking, Hints.parse(hints))


def read_cash_rate(source: Any, **hints: Any) -> Series:
    """What cash earns, as fractions a year, from a file or a pandas object."""
    return read_series(source, "cash_rate", _cash_rate, Hints.parse(hints))


def _staking(sheet: Sheet, stamps: Stamps, hints: Hints) -> Values:
    def rank(said: set[str]) -> tuple[bool, ...] | None:
        if "funding" in said or not said & {"apr", "apy", "rate", "yield", "staking"}:
            return None
        # A protocol's rate is before its fee, which the holder does not keep.
        smoothed = any(map(_SMOOTHED.fullmatch, said))
        return "protocol" in said, smoothed, "apr" not in said, len(said) > 1

    column = value_column(sheet, "staking", "rate", hints, rank)
    name, values = sheet.header[column], numbers(sheet, column, stamps, hints, signed=True)
    refuse_change_of_unit(sheet, column, stamps, values, [100], _ONE_UNIT)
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
    return Values(values, column, note)


def _cash_rate(sheet: Sheet, stamps: Stamps, hints: Hints) -> Values:
    def rank(said: set[str]) -> tuple[bool, ...] | None:
        known = said & {"rate", "yield", "apr", "apy", "cash", "tbill", "close"}
        if said & {"funding", "staking"} or not (known or any(map(_FRED.fullmatch, said))):
            return None
        return "cash" not in said, any(map(_SMOOTHED.fullmatch, said)), "adj" in said

    column = value_column(sheet, "cash_rate", "rate", hints, rank)
    name, values = sheet.header[column], numbers(sheet, column, stamps, hints, signed=True)
    refuse_change_of_unit(sheet, column, stamps, values, [100], _ONE_UNIT)
    is_fred = bool(_FRED.fullmatch(name.strip())) or ["observation", "date"] in map(
        words, sheet.header
    )
    if {"bp", "bps"} & set(words(name)):
        unit, divisor = "basis points", 1e4
    elif sheet.is_percent(column, hints.cash_rate_unit) or (
        hints.cash_rate_unit is None and _cash_in_percent(sheet, name, values, is_fred)
    ):
        unit, divisor = "percent", 100.0
    else:
        unit, divisor = "fractions", 1.0
    values = values / divisor
    if (most := np.nanmax(np.abs(values))) >= 1:
        raise InputError(
            f"{name!r} in {sheet.name} reaches {most:.0%} a year, which is no cash rate. Check the "
            "file, --cash-rate-unit and --column cash_rate.rate=NAME."
        )
    note = f"the cash rate is from {name!r}, in {unit} a year, typically {typical(values):.2%}."
    if "apy" in words(name):
        values, note = np.log1p(values), f"{note} Its compounding is taken out."
    return Values(values, column, note, _fred_period(stamps) if is_fred else 0)


def _cash_in_percent(sheet: Sheet, name: str, values: Floats, is_fred: bool) -> bool:
    """Bills paid 0.04% in 2021 and 4% in 2024, so a small figure alone does not show its unit."""
    known = np.abs(values[~np.isnan(values)])
    two_decimals = np.allclose(known, known.round(2), rtol=0, atol=1e-7)
    if known.max() >= 1 or typical(known) > 0.25 or (is_fred and two_decimals):
        return True
    # Rates are published in percent to two decimals, which as fractions would be whole points.
    published = two_decimals and len(set(known)) > 1 and not set(words(name)) <= _PLAIN
    if known.max() > 0.25 or published or (is_fred and np.allclose(known, known.round(3))):
        raise InputError(
            f"The cash rate in {sheet.name} is typically {typical(known):g}, which could be a "
            "percentage or a fraction. Pass --cash-rate-unit percent or fraction."
        )
    return False


def _fred_period(stamps: Stamps) -> int | Ints:
    """FRED dates a month's mean by its first day, and a week's by its last."""
    if (stamps.time % DAY).any() and stamps.local is None:
        return 0
    days = (stamps.time if stamps.local is None else stamps.local).astype("datetime64[ms]")
    months = days.astype("datetime64[M]")
    if len(days) > 1 and (months == days).all():
        return ((months + 1) - days).astype(np.int64)
    return DAY
