"""How much a market can take: the depth of its order book, and its open interest."""

import re
from typing import Any

import numpy as np

from carrywise.data.readers.hints import Hints
from carrywise.data.readers.names import scale_in, words
from carrywise.data.readers.sheet import Sheet
from carrywise.data.readers.side.common import (
    Values,
    numbers,
    read_series,
    refuse_change_of_unit,
    value_column,
)
from carrywise.data.readers.stamps import Stamps
from carrywise.data.readers.symbols import Identity
from carrywise.data.series import Series
from carrywise.errors import InputError
from carrywise.units import Floats, Ints

_MONEY = {"usd", "usdt", "usdc", "notional", "quote", "dollar", "dollars"}
_CONTRACTS, _CHANGE = {"contracts", "lots"}, {"change", "delta", "diff", "pct"}


def read_depth(source: Any, **hints: Any) -> Series:
    """Coins resting within 1% of the mid, as the mean of the two sides."""
    return read_series(source, "depth", _depth, Hints.parse(hints))


def read_open_interest(source: Any, **hints: Any) -> Series:
    """A perp's open interest, in coins on one side, from a file or a pandas object."""
    return open_interest(source, Hints.parse(hints))


def open_interest(source: Any, hints: Hints, known: Identity | None = None) -> Series:
    """As `read_open_interest`, with hints that are already parsed, for a `known` perp."""
    return read_series(source, "open_interest", _open_interest, hints, known)


def _open_interest(sheet: Sheet, stamps: Stamps, hints: Hints) -> Values:
    def is_money(said: set[str]) -> bool:
        return bool(said & _MONEY) or ("value" in said and len(said) > 1)

    def rank(said: set[str]) -> tuple[bool, ...] | None:
        if not re.search(r"\b(oi|oiccy|interest)\b|openinterest", " ".join(said)):
            return None
        in_coins = said & {"ccy", "oiccy", "coin", "coins", "base"}
        return is_money(said), bool(said & _CONTRACTS), not in_coins, bool(said & _CHANGE)

    column = value_column(sheet, "open_interest", "coins", hints, rank)
    name = sheet.header[column]
    said = set(words(name))
    signs = {"money": is_money(said), "contracts": said & _CONTRACTS, "a change": said & _CHANGE}
    signs["volume"] = said & {"volume", "vol"} and rank(said) is None
    wrong = next((what for what, sign in signs.items() if sign), None)
    if wrong and "open_interest.coins" not in hints.column:
        raise InputError(
            f"{name!r} in {sheet.name} looks like {wrong}, but open interest is in coins. Convert "
            "it, or name a column of coins with --column open_interest.coins=NAME."
        )
    values = numbers(sheet, column, stamps, hints, signed=True)
    if (values < 0).any() or not (values > 0).any():
        problem = "is not above zero, so it is no open interest. Check the cell and the column."
        raise sheet.refuse(column, stamps.row(np.nanargmin(values)), problem)
    values = np.where(values > 0, values, np.nan)  # venues publish a zero when they have no figure
    refuse_change_of_unit(sheet, column, stamps, values, [(500, np.inf)], "Give it all in coins.")
    times = f", times {scale:,.0f}" if (scale := scale_in(name)) > 1 else ""
    note = f"open interest is from {name!r}{times}, taken as coins on one side."
    return Values(values * scale, column, note)


def _depth(sheet: Sheet, stamps: Stamps, hints: Hints) -> Values:
    def side(*names: str) -> int:
        def rank(said: set[str]) -> tuple[bool, ...] | None:
            if said & {"price", "px"} or not said & {*names, "depth"}:
                return None
            return not said & set(names), said in farther, bool(said & _MONEY)

        return value_column(sheet, "depth", "coins", hints, rank)

    farther = [set(words(name)) for name in sheet.header if _reach(name) != 1]
    columns = list(dict.fromkeys([side("bid", "bids"), side("ask", "asks")]))
    names = [sheet.header[column] for column in columns]
    if "depth.coins" not in hints.column and any(_MONEY & set(words(name)) for name in names):
        raise InputError(
            f"{names[0]!r} in {sheet.name} looks like money, but depth is in coins. Divide it by "
            "the price, or name a column of coins with --column depth.coins=NAME."
        )
    if "depth.coins" not in hints.column and (odd := [n for n in names if _reach(n) != 1]):
        raise InputError(
            f"{odd[0]!r} in {sheet.name} is not the depth within 1% of the mid. Give that, or "
            "take this column for it with --column depth.coins=NAME."
        )
    values = np.mean([numbers(sheet, column, stamps, hints) for column in columns], axis=0)
    what = f"the mean of {names[0]!r} and {names[1]!r}" if len(names) > 1 else repr(names[0])
    if ["percentage"] in (said := [words(name) for name in sheet.header]):
        level = sheet.numbers(said.index(["percentage"]), hints, stamps.rows)
        values = _mean_by_time(stamps.time, np.where(np.abs(level) == 1, values, np.nan))
        if np.isnan(values).all():
            raise InputError(f"{sheet.name} has no rows with a 'percentage' of 1. Give those.")
        what += " in the rows for 1%"
    note = f"depth is {what}, taken as coins on one side within 1% of the mid."
    return Values(values, columns[0], note)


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
