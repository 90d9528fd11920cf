"""The coins that a user holds, however they are given."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from io import StringIO
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from carrywise.errors import InputError, suggest
from carrywise.settings import read_text
from carrywise.units import Floats, parse_time, show_time

_LAYOUTS = (
    "Give a line of NAME,COINS for each market, or a column for each, as in a backtest's "
    "positions.csv."
)
_NAME, _COINS = ("market", "name"), ("coins", "position", "quantity", "qty")
_EITHER = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_NOT_COINS = re.compile(r"notional|usd|value|share|weight|[$%]", re.IGNORECASE)


def read_positions(given: Any, names: Sequence[str], now: int) -> Floats:
    """Coins by market, from a number, a mapping, or items that are NAME=COINS or a file."""
    found: dict[str, float] = {}
    for name, coins in _pairs(given, names, now):
        amount = _number(coins)
        if amount is None:
            raise InputError(
                f"--position gives '{coins}' for {name}, which is not a number. Give the coins "
                "held, such as 12.5."
            )
        if name is None and len(names) > 1:
            if not amount:
                continue
            raise InputError(
                f"--position {amount:g} does not say in which market. Name each, as in "
                f"{names[0]}={amount:g}."
            )
        if name is not None and name not in names:
            raise InputError(
                f"--position names '{name}', which is no market. {suggest(name, names)}"
            )
        if name in found:
            raise InputError(f"--position names '{name}' twice. Give each market once.")
        found[names[0] if name is None else name] = amount
    return np.array([found.get(name, 0.0) for name in names])


def _pairs(given: Any, names: Sequence[str], now: int) -> Iterator[tuple[str | None, Any]]:
    if hasattr(given, "items"):  # a mapping, or a row of a run's `positions`
        yield from ((str(k), coins) for k, coins in given.items() if k != "time" or k in names)
    elif isinstance(given, list | tuple):
        for item in given:
            yield from _pairs(item, names, now)
    elif _number(given) is not None:
        yield None, given
    elif isinstance(given, os.PathLike) or _is_file(given):
        yield from _in_file(os.fspath(given), names, now)
    elif isinstance(given, str) and "=" in given:
        whole = given.count("=") == 1 or given.rpartition("=")[0] in names
        for item in [given] if whole else given.split(","):
            name, _, coins = item.rpartition("=")
            yield name if name in names else name.strip(), coins
    else:
        raise InputError(
            f"--position '{given}' is not a number, NAME=COINS or a file that exists. Give the "
            "coins held, such as 12.5."
        )


def _is_file(given: Any) -> bool:
    try:
        return isinstance(given, str) and Path(given).is_file()
    except OSError:  # a long list of markets is too long for a file's name
        return False


def _in_file(path: str, names: Sequence[str], now: int) -> Iterator[tuple[str | None, str]]:
    lines = _lines(path)
    if not any(_number(cell) is not None for line in lines for cell in line) and len(lines) < 2:
        raise InputError(f"{path} is empty of positions. {_LAYOUTS}")

    def name_of(cell: str) -> str | None:
        # Our own files guard a name that a spreadsheet would run, and call a lone market's so.
        bare = cell if cell in names else cell.removeprefix("'")
        return None if bare == "position" and bare not in names and len(names) == 1 else bare

    if len(set(map(len, lines))) > 1:
        raise InputError(f"The lines of {path} differ in length. {_LAYOUTS}")
    columns = [column for column in zip(*lines, strict=True) if any(column)]
    header, *rows = lines = list(map(list, zip(*columns, strict=True)))
    titles = {title.lower(): cells for title, *cells in columns}
    named, held = ([titles[word] for word in words if word in titles] for words in (_NAME, _COINS))
    if len(named) == len(held) == 1:
        yield from zip(map(name_of, named[0]), held[0], strict=True)
    elif header[0].lower() == "time" and rows:
        stamps = [parse_time(row[0], f"A time in {path}") for row in rows]
        earlier = [(stamp, index) for index, stamp in enumerate(stamps) if stamp <= now]
        if not earlier:
            raise InputError(f"{path} has no row by {show_time(now)}. Set a later --end.")
        yield from zip(map(name_of, header[1:]), rows[max(earlier)[1]][1:], strict=True)
    elif len(rows) == 1 and all(_number(cell) is not None for cell in rows[0]):
        yield from zip(map(name_of, header), rows[0], strict=True)
    elif len(header) == 2 and not _NOT_COINS.search(header[1]):
        titled = _number(header[1]) is None and header[0] not in names
        yield from ((name_of(name), coins) for name, coins in lines[titled:])
    else:
        raise InputError(f"{path} is not understood as positions. {_LAYOUTS}")


def _lines(path: str) -> list[list[str]]:
    """The cells of each line that has any."""
    if path.lower().endswith(".parquet"):
        import pandas as pd

        try:
            table = pd.read_parquet(path)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path}: {error}. {_LAYOUTS}") from None
        return [list(map(str, table.columns)), *table.astype(str).to_numpy().tolist()]
    text = read_text(path).strip()
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    try:
        lines = list(csv.reader(StringIO(text, newline=""), delimiter=delimiter))
    except csv.Error as error:
        raise InputError(f"Cannot read {path}: {error}. {_LAYOUTS}") from None
    return [cells for line in lines if any(cells := [_plain(cell.strip()) for cell in line])]


def _plain(cell: str) -> str:
    """A number without a spreadsheet's separators. 1,200 could be either, so it is left."""
    if re.fullmatch(r"-?\d{1,3}(,\d{3})+\.\d+|-?\d{1,3}(,\d{3}){2,}", cell):
        return cell.replace(",", "")
    if re.fullmatch(r"-?(\d+|\d{1,3}(\.\d{3})+),\d+", cell) and not _EITHER.fullmatch(cell):
        return cell.replace(".", "").replace(",", ".")
    return cell


def _number(value: Any) -> float | None:
    try:
        return (
            float(value) if isinstance(value, str | Real) or hasattr(value, "__float__") else None
        )
    except (TypeError, ValueError):
        return None
