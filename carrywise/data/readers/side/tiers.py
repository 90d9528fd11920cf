"""A file of maintenance margin by notional. It has no times, so it is no `Sheet`."""

import csv
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from carrywise.data.readers.names import scale_in, words
from carrywise.errors import InputError
from carrywise.settings import read_text

_FLOOR, _CAP = (
    {"floor", "from", "min", "above", "start"},
    {"cap", "to", "max", "limit", "upper", "ceiling", "end"},
)
_SIZE, _MAINTENANCE = {"notional", "position", "size"}, {"maintenance", "maint", "mmr"}
_OTHER = {"initial", "leverage", "level", "tier", "bracket"}
_REMEDY = "Give it a column `notional`, at which each tier begins, and a column `margin`."


def read_tier_table(path: str | Path) -> list[tuple[float, float]]:
    """For each row, the notional at which a tier begins, and its rate as a fraction."""
    lines = unicodedata.normalize("NFKC", read_text(path)).splitlines()
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    mark = next((each for each in "\t;|," if each in last), " ")
    table = [
        (number, [cell.strip() for cell in row])
        for number, row in enumerate(csv.reader(lines, delimiter=mark, skipinitialspace=True), 1)
        if len(row) > 1 and any(map(str.strip, row))
    ]
    first = next((i for i, (_, row) in enumerate(table) if any(map(_is_number, row))), None)
    if first is None:
        raise InputError(f"{path} has no rows with a notional and a margin. {_REMEDY}")
    header = table[first - 1][1] if first else [""] * len(table[0][1])
    start, rate = _column(header, 0, _rank_start), _column(header, 1, _rank_rate)
    if start is None or rate is None:
        raise InputError(f"The columns of {path} are not understood. {_REMEDY}")
    scale = 100 if "%" in header[rate] or {"pct", "percent"} & set(words(header[rate])) else 1
    scale = 10_000 if {"bp", "bps"} & set(words(header[rate])) else scale
    tiers: list[tuple[float, float]] = []
    for number, row in table[first:]:
        notional, margin = (row[column] if column < len(row) else "" for column in (start, rate))
        notional = re.split(r"(?<=\d) ?[-–~] ?(?=\d)", notional)[0]  # a venue's page gives a range
        if re.fullmatch(r"[1-9]\d{0,2}([,.' ]\d{3})+", notional):
            notional = re.sub(r"\D", "", notional)
        if not (_is_number(notional) and _is_number(margin)):
            raise InputError(
                f"{path}, row {number}: {notional!r} and {margin!r} are not both numbers. Mend it."
            )
        share = _number(margin) / (100 if "%" in margin else scale)
        if not tiers and share > 0.25 and share == _number(margin):
            raise InputError(
                f"{path}, row {number}: the first tier's margin would be {share:.0%}. If the "
                "column is in percent, put % in its name or its cells."
            )
        tiers.append((_number(notional) * scale_in(header[start]), share))
    return tiers


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\+?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)? ?%?", cell))


def _number(cell: str) -> float:
    return float(cell.rstrip("% ").replace(",", "."))


def _rank_start(said: set[str]) -> int | None:
    return None if said & _CAP or not said & (_FLOOR | _SIZE) else int(not said & _FLOOR)


def _rank_rate(said: set[str]) -> int | None:
    named = said & {*_MAINTENANCE, "margin", "rate"} and not said & {"initial", "amount"}
    return int(not said & _MAINTENANCE) if named else None


def _column(header: list[str], place: int, rank: Callable[[set[str]], int | None]) -> int | None:
    """The one column whose name fits best, or else its place in a table of two."""
    ranks = [rank(set(words(name))) for name in header]
    best = min((each for each in ranks if each is not None), default=None)
    if best is not None and ranks.count(best) == 1:
        return ranks.index(best)
    is_other = len(header) != 2 or set(words(header[place])) & _OTHER
    return None if is_other or set(words(header[0])) & _CAP else place
