"""Read a market from the files, DataFrames or ccxt rows that a user already has."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from carrywise.data.align import align
from carrywise.data.candles import Candles, Funding
from carrywise.data.market import Finding, Market
from carrywise.data.readers.formats.cells import NotData
from carrywise.data.readers.formats.sources import is_folder, is_path, paths, sheets
from carrywise.data.readers.funding.settlements import join_funding, rate_column, read_funding
from carrywise.data.readers.hints import MARKET_ROLES, Hints
from carrywise.data.readers.names import (
    coin_in,
    coins_mentioned,
    is_open_interest,
    meaning,
    printable,
    quote_in,
    role_in_name,
    words,
)
from carrywise.data.readers.prices.legs import join_candles, list_names, price_column, read_candles
from carrywise.data.readers.sheet import Sheet, as_text, is_number
from carrywise.data.readers.side.liquidity import open_interest
from carrywise.data.series import Series
from carrywise.errors import InputError

_NEEDED = ("spot", "perp", "funding")


def read_market(
    source: Any = None,
    *,
    spot: Any = None,
    perp: Any = None,
    funding: Any = None,
    mark: Any = None,
    **hints: Any,
) -> Market:
    """A market from a folder, an archive or a wide table, or from its series one by one.

    Each may be a path, a pattern, a DataFrame, ccxt's rows, or a list of those. A series that is
    named replaces the one in `source`. `hints` settle doubts, and are the fields of `Hints`.
    """
    reader = _Reader(Hints.parse(hints))
    given = zip(MARKET_ROLES, (spot, perp, funding, mark), strict=True)
    named = {role: each for role, each in given if each is not None}
    for role, each in named.items():
        for sheet in _named(each, role, reader.hints):
            reader.add(sheet, role)
            reader.found += _misnamed(sheet, role, reader.hints)
    if source is not None:
        _sort(source, reader)
    reader.use_spare()
    return reader.market(source)


@dataclass
class _Reader:
    """Series as they are read. Sheets are let go at once, as they can be large."""

    hints: Hints
    candles: dict[str, list[tuple[str, Candles]]] = field(default_factory=dict)
    rates: list[tuple[str, Funding]] = field(default_factory=list)
    names: dict[str, list[str]] = field(default_factory=dict)
    coins: dict[str, dict[str, str]] = field(default_factory=dict)  # by role: coin and its file
    venue: str | None = None
    quotes: dict[str, str | None] = field(default_factory=dict)  # by role
    open_interest: list[Path] = field(default_factory=list)
    spare: list[Sheet] = field(default_factory=list)  # with a perp's funding or mark beside it
    unused: list[str] = field(default_factory=list)
    found: list[Finding] = field(default_factory=list)

    def add(self, sheet: Sheet, role: str) -> None:
        if role == "funding":
            self.rates.append((sheet.name, read_funding(sheet, self.hints, self.found)))
        else:
            candles = read_candles(sheet, role, self.hints, self.found)
            self.candles.setdefault(role, []).append((sheet.name, candles))
        self.names.setdefault(role, []).append(sheet.name)
        for coin in _coins(sheet, role):
            self.coins.setdefault(role, {})[coin] = sheet.name
        self.quotes[role] = self.quotes.get(role) or _quote(sheet, role)
        if role == "perp" and "venue" in sheet.metadata:
            self.venue = printable(sheet.metadata["venue"])
        has_more = {"funding", "mark"} & _own_roles(sheet, self.hints)
        if has_more and role in ("spot", "perp") and sheet not in self.spare:
            self.spare.append(sheet)

    def use_spare(self) -> None:
        for role in sorted({"funding", "mark"} - self.names.keys()):
            for sheet in list(self.spare):
                if role in _own_roles(sheet, self.hints) and not self._is_blank(sheet, role):
                    self.add(sheet, role)

    def _is_blank(self, sheet: Sheet, role: str) -> bool:
        """Whether a table has a column for the mark, which is optional, and nothing in it."""
        if role != "mark":
            return False
        cells = sheet.table[price_column(sheet, role, self.hints)]
        if is_number(cells):
            return bool(cells.null_count == len(cells))
        return bool(as_text(cells).unique().to_pylist() == [""])

    def market(self, source: Any) -> Market:
        self._require_roles(source)
        legs = {role: join_candles(parts, role, self.found) for role, parts in self.candles.items()}
        self.candles.clear()
        self.spare.clear()
        if self.unused:
            message = f"Not used, as their role is not clear: {list_names(self.unused)}."
            self.found.append(Finding("read", message, warns=False))
        coin = self._coin()
        self._doubt_coin(coin, source)
        name = printable(Path(source).resolve().name) if is_path(source) else coin
        roles = [role for role in MARKET_ROLES if role in self.names]
        interest = self._open_interest()
        market = align(
            legs["spot"],
            legs["perp"],
            join_funding(self.rates),
            legs.get("mark"),
            name=name or "the market",
            coin=coin,
            venue=self.venue,
            origin={role: list_names(self.names[role]) for role in roles},
            findings=dict.fromkeys(self.found),
        )
        quote = next(filter(None, map(self.quotes.get, _NEEDED)), None)
        return replace(market, quote=quote, open_interest=interest)

    def _open_interest(self) -> Series | None:
        """The market does not rest on this series, so a fault in it is only a warning."""
        if not self.open_interest:
            return None
        try:
            return open_interest(self.open_interest, self.hints)
        except InputError as error:
            self.found.append(Finding("open interest", f"Open interest was left out. {error}"))
            return None

    def _require_roles(self, source: Any) -> None:
        missing = [role for role in _NEEDED if role not in self.names]
        if not missing:
            return
        flags = _listed([f"--{role} FILE" for role in missing])
        where = f"{printable(source)} has" if is_path(source) else "The market has"
        seen = [f"{role} in {list_names(names)}" for role, names in self.names.items()]
        seen += [f"no clear role for {list_names(self.unused)}"] if self.unused else []
        files = _listed([f"{role}.csv" for role in missing])
        remedy = f"Add {files} to it, or give" if is_folder(source) else "Give"
        found = f" There is {'; '.join(seen)}." if seen else ""
        columns = [f"--column {r}.{'rate' if r == 'funding' else 'close'}=NAME" for r in missing]
        is_table = source is not None and not is_folder(source)
        by_column = f" Or name its columns: {' '.join(columns)}." if is_table else ""
        raise InputError(
            f"{where} {_listed([f'no {role}' for role in missing])} data.{found} {remedy} {flags}, "
            f"repeating the flag for each file.{by_column}"
        )

    def _coin(self) -> str | None:
        """The coin that the files name. The spot leg may be a token on it, such as STETH."""
        named = [
            (role, *pair)
            for role in MARKET_ROLES[::-1]
            for pair in self.coins.get(role, {}).items()
        ]
        if not named:
            return None
        _, coin, name = named[0]
        for role, other, other_name in named:
            wrapped = role == "spot" and len(self.coins[role]) == 1 and other.endswith(coin)
            if other != coin and not wrapped:
                raise InputError(
                    f"The files are for different coins: {coin} in {name}, and {other} in "
                    f"{other_name}. Give one coin's files with --spot, --perp and --funding, or "
                    "rename a file whose name misleads."
                )
        return coin

    def _doubt_coin(self, coin: str | None, source: Any) -> None:
        """Another coin's funding leaves no trace in the prices, so here a folder's name counts."""
        said = coins_mentioned(Path(source).name) if is_path(source) else []
        if coin and said and coin not in said and not self.coins.keys() & {"spot", "perp"}:
            names = list_names([name for each in self.coins.values() for name in each.values()])
            message = (
                f"{names} is for {coin}, but {printable(source)} is named for {said[0]}. Check "
                "that all the files are for one coin."
            )
            self.found.append(Finding("role", message))


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _coins(sheet: Sheet, role: str) -> list[str]:
    """The coins that a sheet is known to be for. A folder's name proves nothing."""
    if "coin" in sheet.metadata:
        return [printable(sheet.metadata["coin"]).upper()]
    coins: list[str | None] = []
    for column, found in enumerate(map(meaning, sheet.header)):
        if found and found.field == "symbol" and found.role in (None, role):
            cells = sheet.table[column]
            ends = [*cells[:200].to_pylist(), *cells[-200:].to_pylist()]
            symbols = Counter(str(cell).strip() for cell in ends if cell)
            coins += [coin_in(symbol.upper()) for symbol in symbols]
            # Hyperliquid's rows name the bare coin.
            if words(sheet.header[column]) == ["coin"]:
                coins += [s for s, _ in symbols.most_common(1) if re.fullmatch(r"[A-Z]{2,8}", s)]
    return list(filter(None, coins if any(coins) else [coin_in(Path(sheet.name).name)]))


def _quote(sheet: Sheet, role: str) -> str | None:
    """The currency of a sheet's prices, by its symbol or else by its file's name."""
    if sheet.metadata.get("quote"):
        return printable(sheet.metadata["quote"])
    symbols = [str(sheet.metadata.get("symbol", ""))]
    for column, found in enumerate(map(meaning, sheet.header)):
        if found and found.field == "symbol" and found.role in (None, role):
            symbols += [symbol.upper() for symbol in sheet.sample(column)[:1]]
    return next(filter(None, map(quote_in, [*symbols, Path(sheet.name).name])), None)


def _own_roles(sheet: Sheet, hints: Hints) -> set[str]:
    """The roles that a sheet's columns name."""
    said = map(meaning, sheet.header)
    roles = {m.role for m in said if m and m.role and m.field in ("close", "rate")}
    header = [words(name) for name in sheet.header]
    return roles | {
        key.partition(".")[0]
        for key, name in hints.column.items()
        if key.endswith((".close", ".rate")) and words(name) in header
    }


def _named(source: Any, role: str, hints: Hints) -> Iterator[Sheet]:
    """The sheets given for a role. Of a folder or a workbook, those named for it if any are."""
    if isinstance(source, list | tuple) and source and all(map(is_path, source)):
        for each in source:
            yield from _named(each, role, hints)
    elif is_path(source):
        files = paths(source)
        if is_folder(source):
            said = {f: role_in_name(str(f.relative_to(Path(source).expanduser()))) for f in files}
            own, nameless = ([f for f in files if said[f] == each] for each in (role, None))
            files = own or nameless or files
        for file in files:
            inner = list(sheets(file, role, hints))
            yield from [s for s in inner if role_in_name(Path(s.name).name) == role] or inner
    else:
        yield from sheets(source, f"the {role} table", hints)


def _misnamed(sheet: Sheet, role: str, hints: Hints) -> list[Finding]:
    """A warning for candles that were given in one role and are named for another."""
    named = role_in_name(Path(sheet.name).name)
    if named in (None, "", "funding", role) or role in {"funding"} | _own_roles(sheet, hints):
        return []
    return [Finding("role", f"{sheet.name} was given as --{role}, but is named like a {named}.")]


def _sort(source: Any, reader: _Reader) -> None:
    """Read each table of a source in the role that its columns or its name give it."""
    taken, nameless = set(reader.names), []
    before = sum(map(len, reader.names.values()))
    for sheet, label in _contents(source, reader):
        # Among several files, a column that --column names may be in all of them.
        by_name = role_in_name(label) is not None and not _is_all_of(source, sheet)
        roles = _roles(sheet, label, Hints() if by_name else reader.hints)
        if roles is None:
            nameless.append(sheet)
        elif not roles:
            reader.unused.append(sheet.name)
        for role in [role for role in roles or () if role not in taken]:
            reader.add(sheet, role)
    missing = [role for role in ("spot", "perp") if role not in reader.names]
    if len(missing) == 1 and nameless:
        for sheet in nameless:
            reader.add(sheet, missing[0])
        names = list_names([sheet.name for sheet in nameless])
        message = f"The {missing[0]} leg was taken from {names}, as the only candles left."
        reader.found.append(Finding("role", message))
    else:
        reader.unused += [sheet.name for sheet in nameless]
    if taken and sum(map(len, reader.names.values())) == before:
        raise InputError(
            f"Nothing was taken from {printable(source) if is_path(source) else 'the market'}. To "
            "give several files for one series, repeat its flag or quote a pattern: --spot '*.csv'."
        )


def _is_all_of(source: Any, sheet: Sheet) -> bool:
    return not is_path(source) or sheet.name == printable(Path(source).expanduser())


def _roles(sheet: Sheet, label: str, hints: Hints) -> list[str] | None:
    """A sheet's roles, or None for candles that could be either leg."""
    own = _own_roles(sheet, hints)
    legs, named = sorted(own & {"spot", "perp"}), role_in_name(label)
    has_close = any(m and m.field == "close" and not m.role for m in map(meaning, sheet.header))
    if len(legs) == 2 or (legs and has_close and named not in legs):
        return ["spot", "perp"]  # beside one leg's price, a plain close is the other's
    if named is not None:
        return [named] if named else []
    if legs:
        return legs
    if rate_column(sheet, hints, sure=False) is not None:
        return ["perp"] if has_close and "funding" in own else ["funding"]
    return ["mark"] if "mark" in own else None if has_close else []


def _contents(source: Any, reader: _Reader) -> Iterator[tuple[Sheet, str]]:
    """The tables of a source, each with the part of its name that can give it a role."""
    if not is_folder(source):
        for sheet in sheets(source, "the table", reader.hints):
            inside = is_path(source) and sheet.name.startswith(f"{Path(source)}/")
            yield sheet, sheet.name[len(str(Path(source))) :] if inside else Path(sheet.name).name
        return
    folder = Path(source).expanduser()
    # Where names give every role, other files and folders are none of our business.
    for deep in (False, True):
        roles = {f: role_in_name(str(f.relative_to(folder))) for f in paths(folder, deep=deep)}
        if complete := set(_NEEDED) <= {*roles.values(), *reader.names}:
            break
    taken = set(reader.names)
    for file, role in roles.items():
        if role in taken:
            continue
        if role == "" and is_open_interest(file.name):
            reader.open_interest.append(file)
            continue
        if role == "" or (complete and role is None):
            reader.unused.append(printable(file))
            continue
        try:
            for sheet in sheets(file, "", reader.hints):
                yield sheet, sheet.name[len(str(folder)) * (folder != Path()) :]
        except NotData:
            if role is not None:
                raise
            reader.unused.append(printable(file))
