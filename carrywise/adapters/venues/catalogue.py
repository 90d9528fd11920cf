"""What we know of each venue, how a market is named, and the ways in which a venue fails."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Literal, TypeAlias
from urllib.parse import urlsplit

from carrywise.errors import CarrywiseError, InputError

Leg: TypeAlias = Literal["spot", "perp"]


class Outage(CarrywiseError):
    """A fault that should pass. `retry_after` is the wait that the venue asked for, in seconds."""

    def __init__(self, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class Refusal(CarrywiseError):
    """The venue will not answer, and asking again will not help: a geo-block, for one."""


class NotListed(Refusal, InputError):
    """The venue has no such coin or interval."""


@dataclass(frozen=True)
class Venue:
    """A venue's rules. The defaults are the general path, which assumes as little as it can."""

    name: str
    verified: bool = False  # read against the venue's documentation, and tested
    taker_fees: tuple[float, float] | None = None  # base tier, spot and perp: ccxt's are stale
    market_types: tuple[str, ...] = ()  # the only lists of markets worth loading
    quotes: tuple[str, ...] = ("USDT", "USDC", "USD")
    rows_at: tuple[str, ...] | None = None  # the keys that lead to a page's rows
    candle_page: int | None = 100  # None where one answer holds all that is kept
    mark_page: int = 100
    funding_page: int = 100
    funding_end: Literal["oldest", "newest", "either"] = "either"  # which rows a full page holds
    rate_field: str | None = None  # where ccxt's rate is not that of the row's own interval
    taker_buy_column: int | None = None
    finished_column: int | None = None
    book_depth: int | None = None
    weight: int | None = None  # of every request but the lightest, where ccxt counts less
    rows_per_weight: tuple[int, int] | None = None  # candles, settlements; ccxt ignores these
    passing_codes: tuple[str, ...] = ()  # faults that ccxt does not class as passing
    scarce: str = "funding"  # the series whose history is likely to be the shortest
    keeps: str = ""  # what to tell someone who asked for more of it than there is

    def taker_fee(self, leg: Leg) -> float | None:
        """A leg's base-tier fee, if we know it."""
        return self.taker_fees[leg == "perp"] if self.taker_fees else None


VENUES = {
    venue.name: venue
    for venue in (
        Venue(
            "binance",
            verified=True,
            taker_fees=(0.001, 0.0005),
            market_types=("spot", "linear"),
            rows_at=(),
            candle_page=1000,
            mark_page=1000,
            funding_page=1000,
            funding_end="oldest",
            taker_buy_column=9,
            book_depth=500,
            passing_codes=("-1000", "-1001", "-1003", "-1006", "-1007", "-1008", "-1016"),
        ),
        Venue(
            "bybit",
            verified=True,
            taker_fees=(0.001, 0.00055),
            market_types=("spot", "linear"),
            rows_at=("result", "list"),
            candle_page=1000,
            mark_page=1000,
            funding_page=200,
            funding_end="newest",
            book_depth=200,
            passing_codes=("10000", "10016"),
        ),
        Venue(
            "okx",
            verified=True,
            taker_fees=(0.001, 0.0005),
            market_types=("spot", "swap"),
            rows_at=("data",),
            candle_page=300,
            funding_end="newest",
            finished_column=-1,
            book_depth=400,
            passing_codes=("50013", "50026"),
            keeps="OKX keeps three months of funding; fetch regularly to build up more.",
        ),
        Venue(
            "hyperliquid",
            verified=True,
            taker_fees=(0.0007, 0.00045),
            market_types=("spot", "swap"),
            quotes=("USDC",),
            rows_at=(),
            candle_page=None,
            funding_page=500,
            funding_end="oldest",
            weight=20,
            rows_per_weight=(60, 20),
            scarce="perp",
            keeps="Hyperliquid keeps its latest 5,000 bars; a longer --interval reaches further.",
        ),
        # Hourly rows that ccxt fills with the eight-hour rate.
        Venue("deribit", rate_field="interest_1h"),
        Venue("bitget", keeps="Only Bitget's latest 100 settlements can be read."),
        Venue("gate", market_types=("spot", "swap")),
    )
}
# binanceusdm lists no spot markets, yet answers a spot symbol with the perp's candles.
_ALIASES = {"binanceusdm": "binance"}


def leg_of(series: str) -> Leg:
    """The leg that a series belongs to: mark and funding are the perp's."""
    return "spot" if series == "spot" else "perp"


def find_venue(name: str) -> Venue:
    """The rules for a ccxt name. Whether ccxt knows the name shows on connecting."""
    name = name.strip().lower()
    if not re.fullmatch(r"[a-z0-9]{1,40}", name):
        raise InputError(f"{name!r} is not a venue. Name one as ccxt does, such as binance.")
    name = _ALIASES.get(name, name)
    return VENUES.get(name) or Venue(name)


def parse_spec(spec: str) -> tuple[Venue, str]:
    """The venue and the coin of `venue:COIN`."""
    name, _, coin = (part.strip() for part in spec.partition(":"))
    if not re.fullmatch(r"[^\W_]{1,40}", coin):
        raise InputError(
            f"{spec!r} is not a venue's market. Write the venue and the coin alone, as binance:ETH."
        )
    return find_venue(name), split_multiple(coin)[0]


def split_multiple(name: str) -> tuple[str, int]:
    """The coin in a name such as 1000PEPE, SHIB1000, 1MBABYDOGE or kPEPE, and how many of it."""
    if re.fullmatch(r"k[A-Z]{2,}", name):
        return name[1:], 1000
    name = name.upper()
    if match := re.fullmatch(r"(1000+|1M)([A-Z]\w*)", name):
        return match[2], int(match[1].replace("M", "000000"))
    if match := re.fullmatch(r"([A-Z]+)(1000+)", name):
        return match[1], int(match[2])
    return name, 1


@dataclass(frozen=True)
class Server:
    """A server that stands in for the venues: a mirror, a proxy or a test."""

    url: str
    shown: str  # without a password or path, either of which may be a secret
    host: str  # what the store files it under, so that a change of port loses nothing

    @classmethod
    def parse(cls, url: str) -> "Server":
        url = url.strip().rstrip("/")
        try:
            parts = urlsplit(url)
            host, _ = parts.hostname or "", parts.port
        except ValueError:
            host = ""
        if not re.fullmatch(r"[\w:][\w.:-]*", host) or parts.scheme not in ("http", "https"):
            raise InputError("--base-url is not an address. Write it as http://127.0.0.1:8000.")
        shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        return cls(url, shown, "localhost" if _is_loopback(host) else host)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
