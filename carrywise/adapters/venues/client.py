"""One coin's spot and perp on live venues: closed bars, settled funding and books, in coins."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from carrywise.adapters.venues.catalogue import (
    Leg,
    NotListed,
    Outage,
    Refusal,
    Server,
    find_venue,
    leg_of,
    parse_spec,
)
from carrywise.adapters.venues.connection import Connection, Fault, Timing
from carrywise.adapters.venues.instruments import Instrument, find_instrument
from carrywise.adapters.venues.paging import Page, candle_pages, funding_pages
from carrywise.data.align import Candles, Funding
from carrywise.data.store import as_candles, as_funding
from carrywise.errors import InputError
from carrywise.units import DAY, HOUR, MINUTE, Floats, parse_duration, show_duration


@dataclass(frozen=True, eq=False)
class OrderBook:
    """Rows of price and size in coins, best first. It may be stale, crossed or empty."""

    time: int | None  # the venue's stamp; Binance's spot book has none
    bids: Floats
    asks: Floats


Book = OrderBook  # until paper trading uses the new name


class Client:
    """Reads `venue:COIN`. It holds no keys, and makes no request until it is asked something.

    A fault that outlasts `timing.patience` raises `Outage`, and one that will not pass, `Refusal`.
    """

    def __init__(
        self,
        spec: str,
        *,
        interval: str = "1h",
        base_url: str | None = None,
        spot_venue: str | None = None,
        timing: Timing | None = None,
    ) -> None:
        venue, self.coin = parse_spec(spec)
        self.interval = parse_duration(interval, "--interval")
        if self.interval % MINUTE or DAY % self.interval:
            raise InputError(f"--interval {interval} is not offered. Choose from 1m to 1d, as 1h.")
        self.server = None if base_url is None else Server.parse(base_url)
        self.timing = timing or Timing()
        perp = Connection(venue, self.server, self.timing)
        other = find_venue(spot_venue) if spot_venue else venue
        spot = perp if other == venue else Connection(other, self.server, self.timing)
        self.links: dict[Leg, Connection] = {"spot": spot, "perp": perp}
        self.name = f"{venue.name}:{self.coin}" + (f" (spot on {other.name})" * (other != venue))
        self._instruments: dict[Leg, Instrument] = {}

    def instrument(self, leg: Leg) -> Instrument:
        """A leg's symbol, lot step and minimums."""
        if leg not in self._instruments:
            link = self.links[leg]
            quotes = link.venue.quotes
            if leg == "spot":  # the perp's own currency, if there is a choice
                quote = self.instrument("perp").quote
                quotes = tuple(sorted(quotes, key=lambda other: other != quote))
            self._instruments[leg] = find_instrument(link, self.coin, leg, quotes)
        return self._instruments[leg]

    @property
    def has_mark(self) -> bool:
        """Whether the venue keeps mark candles. Hyperliquid does not."""
        return bool(self.links["perp"].exchange.has.get("fetchMarkOHLCV"))

    def candles(self, series: str, start: int, end: int) -> Candles:
        """The finished bars of spot, perp or mark that close from `start` to `end`, inclusive.

        They are stamped by their open. Bars that the venue lacks, or has yet to publish, are
        absent. Finished means by the clock, so check that against `venue_time`.
        """
        span = self.span(series, start, min(end, self.timing.clock()))
        return as_candles(_join(self.pages(series, *span), 7))

    def funding(self, start: int, end: int) -> Funding:
        """The published settlements for the hours from `start` to `end`, with their own stamps."""
        span = -(-start // HOUR) * HOUR, (end // HOUR + 1) * HOUR
        return as_funding(_join(self.pages("funding", *span), 2))

    def span(self, series: str, start: int, end: int) -> tuple[int, int]:
        """What to ask `pages` for, to get the bars that close from `start` to `end`, or theirs."""
        step = self.interval
        first, stop = (start - 1) // step * step, end // step * step
        if series == "funding":
            return (first // HOUR + 1) * HOUR, (stop // HOUR + 1) * HOUR
        return first, stop

    def pages(self, series: str, start: int, stop: int) -> Iterator[Page]:
        """A series over a half-open span, as it arrives. The pages add up to the span."""
        leg = leg_of(series)
        link = self.links[leg]
        if series == "funding":
            yield from funding_pages(link, self.instrument(leg), start, stop)
        elif series != "mark" or self.has_mark:
            timeframe, mark = self.timeframe(leg), series == "mark"
            instrument = self.instrument(leg)
            yield from candle_pages(link, instrument, mark, timeframe, self.interval, start, stop)

    def timeframe(self, leg: Leg) -> str:
        """The interval in ccxt's words. ccxt would send on one that the venue lacks."""
        link, name = self.links[leg], show_duration(self.interval)
        offered = [key for key in link.exchange.timeframes or () if key[-1] in "mh" or key == "1d"]
        if name not in offered:
            raise NotListed(
                f"{link.venue.name} has no {name} bars. "
                f"Set --interval to one of: {', '.join(offered) or 'none'}."
            )
        return name

    def book(self, leg: Leg) -> OrderBook:
        """A leg's order book as it stands."""
        link, instrument = self.links[leg], self.instrument(leg)

        def ask(exchange: Any) -> OrderBook:
            book = exchange.fetch_order_book(instrument.symbol, link.venue.book_depth)
            bids, asks = (
                np.array([level[:2] for level in book[side]], dtype=np.float64).reshape(-1, 2)
                / [instrument.multiple, 1]
                * [1, instrument.contract]
                for side in ("bids", "asks")
            )
            if not (np.isfinite(bids).all() and np.isfinite(asks).all()):
                raise Fault("sent a book with no prices")
            return OrderBook(book["timestamp"], bids, asks)

        return link.call(ask)

    def venue_time(self) -> int | None:
        """The perp venue's clock, or None if one attempt does not get it."""
        with self.impatient(0), suppress(Outage, Refusal):
            return self.links["perp"].call(lambda exchange: exchange.fetch_time())
        return None

    @contextmanager
    def reporting(self, say: Callable[[str], None]) -> Iterator[None]:
        """For a while, tell of each wait before a retry."""
        before = {link: link.on_wait for link in self.links.values()}
        for link in before:
            link.on_wait = say
        try:
            yield
        finally:
            for link, listener in before.items():
                link.on_wait = listener

    @contextmanager
    def impatient(self, seconds: float) -> Iterator[None]:
        """For a while, retry a request for no longer than this."""
        for link in self.links.values():
            link.timing = replace(self.timing, patience=min(seconds, self.timing.patience))
        try:
            yield
        finally:
            for link in self.links.values():
                link.timing = self.timing


def _join(pages: Iterable[Page], width: int) -> Floats:
    return np.concatenate(
        [np.empty((0, width)), *(page.rows for page in sorted(pages, key=lambda p: p.start))]
    )
