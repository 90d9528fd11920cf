"""Gather a market's series from sheets, check that they belong together, and align them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from carrywise.data import store
from carrywise.data.align import align
from carrywise.data.candles import Candles, Funding
from carrywise.data.checks import breaks, scale
from carrywise.data.market import Finding, Market
from carrywise.data.readers import selection
from carrywise.data.readers.funding.read import join_funding, read_funding
from carrywise.data.readers.hints import MARKET_ROLES, Hints
from carrywise.data.readers.names import printable, words
from carrywise.data.readers.prices.legs import join_candles, list_names, price_column, read_candles
from carrywise.data.readers.prices.volume import compare_volumes
from carrywise.data.readers.selection import Part
from carrywise.data.readers.sheet import Sheet
from carrywise.data.readers.side.liquidity import open_interest
from carrywise.data.readers.symbols import Identity, coins_mentioned, merged, same_coin
from carrywise.data.series import Series
from carrywise.errors import InputError


@dataclass
class Collector:
    """Series as they are read. Sheets of candles are let go at once, as they can be large."""

    hints: Hints
    names: dict[str, list[str]] = field(default_factory=dict)  # of the files, by role
    open_interest: list[Path] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    found: list[Finding] = field(default_factory=list)
    _candles: dict[str, list[tuple[str, Candles]]] = field(default_factory=dict)
    _funding: list[tuple[Sheet, Identity]] = field(default_factory=list)
    _known: dict[str, list[tuple[str, Identity]]] = field(default_factory=dict)  # by role and file
    _hinted: list[tuple[str, str, str]] = field(default_factory=list)  # role, coin and file
    _waiting: list[tuple[str, list[Part]]] = field(default_factory=list)  # for the other series
    _spare: list[Sheet] = field(default_factory=list)  # with a perp's funding or mark beside it
    _recorded: dict[str, Mapping[str, Any]] = field(default_factory=dict)  # by `fetch`, by role
    _filters: set[str] = field(default_factory=set)  # the columns of --rows that were met

    def add(self, whole: Sheet, role: str) -> None:
        """Take a role's series from a sheet."""
        self.names.setdefault(role, []).append(whole.name)
        has_more = {"funding", "mark"} & own_roles(whole, self.hints)
        if has_more and role in ("spot", "perp") and whole not in self._spare:
            self._spare.append(whole)
        met = (name for _, name, _ in self.hints.rows)
        self._filters |= {name for name in met if selection.column_named(whole, name) is not None}
        sheet = selection.filtered(whole, role, self.hints)
        if not (stacked := selection.parts(sheet, self.hints, role)):
            self._read(sheet, role, Identity())
            return
        values = sheet.columns("rate" if role == "funding" else "close")
        stacked = [part for part in stacked if not all(map(part.sheet.is_empty, values))] or stacked
        if len(fitting := selection.for_role(stacked, role)) > 1:
            self._waiting.append((role, fitting))
        else:
            self._take(fitting[0], role)

    def add_spare(self) -> None:
        """Take funding and the mark from beside the legs, where no file of their own was given."""
        for role in sorted({"funding", "mark"} - self.names.keys()):
            for sheet in list(self._spare):
                if role in own_roles(sheet, self.hints) and not (
                    role == "mark" and sheet.is_empty(price_column(sheet, role, self.hints))
                ):
                    self.add(sheet, role)
        self._spare.clear()

    def _take(self, part: Part, role: str) -> None:
        message = f"The {role} is from the rows of {part.whole.name} for {part.describe()}."
        self.found.append(Finding("read", message, warns=False))
        self._read(part.sheet, role, part.identity)

    def _read(self, sheet: Sheet, role: str, labelled: Identity) -> None:
        identities = [labelled, *selection.identities(sheet, role)]
        self._known.setdefault(role, []).extend((sheet.name, each) for each in identities)
        self._hinted += [(role, coin, sheet.name) for coin in sorted(selection.coins_hinted(sheet))]
        if sheet.metadata:
            self._recorded[role] = sheet.metadata
        if role == "funding":
            self._funding.append((sheet, merged(identities)))
        else:
            candles = read_candles(sheet, role, self.hints, self.found)
            self._candles.setdefault(role, []).append((sheet.name, candles))

    def _identity(self, *roles: str) -> Identity:
        return merged(each for role in roles for _, each in self._known.get(role, ()))

    def _choose_rows(self) -> None:
        """Of stacked series, take those that match the rest. One choice may settle the next."""
        refusals: list[InputError] = []
        while len(refusals) < len(self._waiting):
            role, stacked = self._waiting.pop(0)
            # Spot may be on any venue, but funding and the mark are the perp's own.
            known = self._identity("perp", "funding", "mark", "spot")
            known = known._replace(venue=self._identity("perp", "funding", "mark").venue)
            if role != "spot":
                known = known._replace(quote=self._identity("perp", "funding", "mark").quote)
            legs = [join_candles(each, leg, []) for leg, each in list(self._candles.items())[:1]]
            is_like = partial(selection.is_priced_like, role=role, legs=legs, hints=self.hints)
            try:
                part = selection.choose(stacked, role, known, is_like)
            except InputError as refusal:
                refusals.append(refusal)
                self._waiting.append((role, stacked))
            else:
                refusals.clear()
                self._take(part, role)
        if refusals:
            raise refusals[0]

    def market(self, path: Path | None) -> Market:
        """The market, named after the `path` that it came from if there is one."""
        self._choose_rows()
        legs = self._legs()
        funding = self._settlements(legs["perp"])
        if self.unused:
            message = f"Not used, as their role is not clear: {list_names(self.unused)}."
            self.found.append(Finding("read", message, warns=False))
        for name in dict.fromkeys(n for scope, n, _ in self.hints.rows if not scope):
            if name not in self._filters:
                message = f"--rows names the column '{name}', which no file of the market has."
                self.found.append(Finding("rows", message))
        coin, interest = self._coin(path), self._open_interest()
        market = align(
            legs["spot"],
            legs["perp"],
            funding,
            legs.get("mark"),
            name=(printable(path.resolve().name) if path else coin) or "the market",
            coin=coin,
            venue=self._identity("perp", "funding").venue,
            origin={r: list_names(self.names[r]) for r in MARKET_ROLES if r in self.names},
            findings=dict.fromkeys(self.found),
        )
        tiers = store.as_tiers(self._recorded.get("perp", {}))
        return replace(
            market,
            quote=self._identity("spot", "perp", "funding").quote,
            open_interest=interest,
            findings=(*market.findings, *scale.examine_open_interest(interest, market)),
            maintenance_margin=tiers[0][1] if tiers else None,
            maintenance_tiers=tiers[1:],
        )

    def _legs(self) -> dict[str, Candles]:
        legs = {role: join_candles(each, role, self.found) for role, each in self._candles.items()}
        said_open = {
            role: all(
                p.unfinished == leg.time[-1]
                for _, p in self._candles[role]
                if leg.time[-1] in p.time
            )
            for role, leg in legs.items()
        }
        self._candles.clear()
        given = dict(legs)
        for role, other in (("spot", "perp"), ("perp", "spot")):
            recorded = self._recorded.get(role)
            legs[role] = breaks.until_last_trade(given[role], given[other], role, self.found)
            if recorded is None and legs[role] is given[role]:  # `fetch` keeps only closed bars
                legs[role] = breaks.without_open_bar(
                    given[role], given[other], role, self.found, said_open=said_open[role]
                )
            if recorded and recorded.get("active") is False:
                message = f"The venue lists the {role} as inactive: suspended or delisted."
                self.found.append(Finding("inactive", message))
        if not {"spot", "perp"} <= self._recorded.keys():
            self.found += compare_volumes(legs["spot"], legs["perp"], self.hints)
        return legs

    def _settlements(self, perp: Candles) -> Funding:
        """The funding of the perp's own venue, where the files are for several."""
        venue = self._identity("perp").venue
        venues = {each.venue: sheet.name for sheet, each in self._funding if each.venue}
        if len(venues) > 1 and venue not in venues:
            raise InputError(
                "The funding files are for different venues: "
                f"{', '.join(f'{venue} in {name}' for venue, name in venues.items())}. Give the "
                "perp's own with --funding."
            )
        if venue and venues and venue not in venues:
            ((other, name),) = venues.items()
            message = f"The perp is from {venue}, but the funding in {name} is from {other}."
            self.found.append(Finding("role", message))
        sheets = [s for s, each in self._funding if len(venues) < 2 or each.venue in (None, venue)]
        self.names["funding"] = [sheet.name for sheet in sheets]
        self.unused += [sheet.name for sheet, _ in self._funding if sheet not in sheets]
        self._funding.clear()
        return join_funding(
            [(s.name, read_funding(s, perp, self.hints, self.found)) for s in sheets]
        )

    def _open_interest(self) -> Series | None:
        """The market does not rest on this series, so a fault in it is only a warning."""
        if not self.open_interest:
            return None
        try:
            return open_interest(self.open_interest, self.hints, self._identity(*MARKET_ROLES[1:]))
        except InputError as error:
            self.found.append(Finding("open interest", f"Open interest was left out. {error}"))
            return None

    def _coin(self, path: Path | None) -> str | None:
        """The coin that the files name. The spot leg may be a token on it, such as STETH."""
        named = [
            (role, each.coin, name)
            for role in MARKET_ROLES[::-1]
            for name, each in self._known.get(role, ())
            if each.coin
        ]
        if not (said_of := named + self._hinted):
            return None
        _, first, name = min(said_of, key=lambda each: each[0] == "spot")
        coin = min((each for _, each, _ in said_of if same_coin(each, first)), key=len)
        tokens = {each for role, each, _ in said_of if role == "spot"}
        for role, other, other_name in said_of:
            wrapped = role == "spot" and len(tokens) == 1 and other.endswith(coin)
            if not same_coin(other, coin) and not wrapped:
                raise InputError(
                    f"The files are for different coins: {first} in {name}, and {other} in "
                    f"{other_name}. Give one coin's files with --spot, --perp and --funding, "
                    "choose rows with --rows, or rename a file or a column whose name misleads."
                )
        if not named:
            return None  # a hint is enough for a doubt, but not to set the staking rate
        # Another coin's funding leaves no trace in the prices, so here a folder's name counts.
        said = coins_mentioned(path.name) if path else []
        if said and coin not in said and not any(role in ("spot", "perp") for role, _, _ in named):
            message = (
                f"{list_names([name for _, _, name in named])} is for {coin}, but "
                f"{printable(path)} is named for {said[0]}. Check that all the files are for one "
                "coin."
            )
            self.found.append(Finding("role", message))
        return coin


def own_roles(sheet: Sheet, hints: Hints) -> set[str]:
    """The roles that a sheet's columns name."""
    fields = ("close", "rate", "payment")
    roles = {m.role for m in sheet.meanings if m and m.role and m.field in fields}
    header = [words(name) for name in sheet.header]
    return roles | {
        key.partition(".")[0]
        for key, name in hints.column.items()
        if key.endswith((".close", ".rate")) and words(name) in header
    }
