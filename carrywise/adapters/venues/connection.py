"""One venue through ccxt, with every request paced, checked and retried."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import cached_property
from typing import Any, TypeVar
from urllib.parse import urlsplit

from carrywise.adapters.venues.catalogue import VENUES, NotListed, Outage, Refusal, Server, Venue
from carrywise.errors import InputError, suggest
from carrywise.units import SECOND, parse_time

T = TypeVar("T")

FIRST_WAIT = 0.25  # seconds, doubled after each failure
PATIENCE_OFFLINE = 1.0  # with a host that has never once answered
LIGHT = 2  # the weight of a book, or of the time
BAN = {403: 600.0, 418: 120.0}  # the shortest bans that Bybit and Binance document
ELSEWHERE = "Choose another venue, give your own files, or name a mirror with --base-url."


def wall_clock() -> int:
    """The machine's time, in milliseconds."""
    return time.time_ns() // 1_000_000


@dataclass(frozen=True)
class Timing:
    """The clock in milliseconds, and in seconds the sleep and how long to persist.

    `patience` bounds the time spent retrying one request; 0 means a single attempt.
    """

    clock: Callable[[], int] = wall_clock
    sleep: Callable[[float], object] = time.sleep
    patience: float = 60.0
    timeout: float = 10.0


class Fault(Exception):
    """One failed attempt that is worth repeating."""

    def __init__(self, reason: str, *, limited: bool = False, offline: bool = False) -> None:
        super().__init__(reason)
        self.limited, self.offline = limited, offline


class Connection:
    """A ccxt exchange whose calls give a whole answer, or raise `Outage` or `Refusal`."""

    def __init__(self, venue: Venue, server: Server | None, timing: Timing) -> None:
        self.venue, self.server, self.timing = venue, server, timing
        self.name = f"{venue.name} at {server.shown}" if server else venue.name
        self.on_wait: Callable[[str], None] = lambda message: None
        self.body: Any = None  # the latest answer, as the venue sent it
        self.header_time: int | None = None  # the Date of the latest good answer
        self._status: int | None = None
        self._text = ""
        self._reached = False
        self._ready_at = 0.0  # by our own pacing
        self._barred_until = 0.0  # by the venue's word
        self._barred_for = "asked us to wait"

    @cached_property
    def exchange(self) -> Any:
        """Made on first use: importing ccxt takes longer than reading a stored market."""
        import ccxt

        name = self.venue.name
        if name not in ccxt.exchanges:
            known = [key for key, venue in VENUES.items() if venue.verified]
            raise InputError(f"ccxt has no venue named '{name}'. {suggest(name, known)}")
        types = self.venue.market_types
        options = {"fetchMarkets": {"types": list(types)}} if types else {}
        exchange = getattr(ccxt, name)(
            {"options": options, "timeout": self.timing.timeout * SECOND}
        )
        if self.server:
            exchange.urls["api"] = _rebase(exchange.urls["api"], self.server.url)
        # Retrying each request, not each call, lets a call of several requests make headway.
        send = exchange.fetch
        exchange.fetch = lambda *request: self._retry(lambda: self._attempt(send, *request))
        exchange.on_rest_response = self._note_response
        exchange.throttle = self._throttle
        exchange.milliseconds = self.timing.clock
        return exchange

    def call(self, question: Callable[[Any], T]) -> T:
        """Put a question to the exchange, and again if it raises `Fault` or cannot be parsed."""
        import ccxt

        exchange = self.exchange

        def attempt() -> T:
            try:
                return question(exchange)
            except InputError:
                raise
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                raise Fault("sent an answer of the wrong shape") from error
            except ccxt.BaseError as error:
                raise Refusal(
                    f"ccxt cannot read {self.name}: {_brief(error)}. {ELSEWHERE}"
                ) from None

        return self._retry(attempt)

    def spend(self, weight: float) -> None:
        """Wait for the weight already spent to drain, then add to it. This machine has no limit."""
        if self.server and self.server.host == "localhost":
            return
        # A clock that is set back must not turn into a long sleep.
        if 0 < (wait := self._ready_at - self._now()) < 60:
            self.timing.sleep(wait)
        self._ready_at = self._now() + 1.1 * weight * self.exchange.rateLimit / SECOND

    def _throttle(self, cost: float | None) -> None:
        cost = cost or 1
        self.spend(self.venue.weight if self.venue.weight and cost > LIGHT else cost)

    def _now(self) -> float:
        return self.timing.clock() / SECOND

    def _retry(self, attempt: Callable[[], T]) -> T:
        began, slept, failures, reason = self._now(), 0.0, 0, self._barred_for
        patience, backoff = self.timing.patience, 0.0
        while True:
            barred = max(self._barred_until - self._now(), 0.0)
            if wait := max(backoff, barred):
                # One slow failure, such as a time-out, does not use up the patience.
                spent = max(self._now() - began, slept) if failures > 1 else 0.0
                if spent + wait > patience:
                    when = f"in {math.ceil(barred):,} s" if barred else "later"
                    raise Outage(f"{self.name} {reason}. Try again {when}.", barred or None)
                self.on_wait(f"{self.name} {reason}; trying again in {wait:.3g} s")
                self.timing.sleep(wait)
                slept, self._barred_until = slept + wait, 0.0
            try:
                return attempt()
            except Fault as fault:
                reason, backoff = str(fault), FIRST_WAIT * 2**failures
                if self._barred_until > self._now():
                    self._barred_for = reason
                # Limits are counted by the minute, so keep asking for as much of one as we may.
                backoff = min(backoff, 4.0) if fault.limited else backoff
                if fault.offline and not self._reached:
                    patience = min(patience, PATIENCE_OFFLINE)
                failures += 1

    def _attempt(self, send: Callable[..., Any], url: str, *request: Any) -> Any:
        import ccxt

        if self.server and not url.startswith(self.server.url):
            raise Refusal(f"ccxt cannot send {self.venue.name}'s requests to --base-url.")
        self._status, self._text = None, ""
        try:
            body = send(url, *request)
        except ccxt.BaseError as error:
            raise self._classify(error, url) from None
        # ccxt would make an empty page, or candles full of None, out of these.
        if not isinstance(body, list | dict) or body == {}:
            raise Fault("sent an empty, cut-off or unreadable answer")
        self.body, self._reached = body, True
        self.header_time = _http_time(self.exchange.last_response_headers.get("Date"))
        return body

    def _note_response(
        self, status: int, reason: str, url: str, method: str, headers: Any, text: str, *_: Any
    ) -> str:
        self._status, self._text = status, text.strip()
        if (wait := self._retry_after(headers)) is not None:
            self._barred_until = self._now() + wait
        return self._text

    def _retry_after(self, headers: Any) -> float | None:
        value = headers.get("Retry-After")
        with suppress(TypeError, ValueError):
            return float(value) if math.isfinite(float(value)) else None
        if (until := _http_time(value)) is None:
            return None
        return (until - (_http_time(headers.get("Date")) or self.timing.clock())) / SECOND

    def _classify(self, error: Exception, url: str) -> Exception:
        """ccxt's classes mislead: a geo-block is a network error, and so is a wrong path."""
        import ccxt

        status, text = self._status, self._text
        if status is None:
            # requests words it so only when no connection was made.
            if "Max retries exceeded" in str(error.__cause__):
                return Fault("cannot be reached", offline=True)
            return Fault("timed out" if isinstance(error, ccxt.RequestTimeout) else "hung up")
        said = f"HTTP {status}" + ("" if text[:1] in ("", "<") else f": {_brief(text)}")
        body = self.exchange.parse_json(text)
        code = str(body.get("retCode", body.get("code"))) if isinstance(body, dict) else None
        regional = any(word in text.lower() for word in ("country", "region", "restricted"))
        # We send no keys, so from these venues an error about keys is about where we are.
        keys = isinstance(error, ccxt.AuthenticationError)
        if status == 451 or (status == 403 and regional) or (keys and self.venue.verified):
            return Refusal(f"{self.name} does not serve this location ({said}). {ELSEWHERE}")
        if status == 403 and not self._reached:
            return Refusal(
                f"{self.name} refuses this address ({said}): either it does not serve this "
                f"location, or it has imposed a ban of some minutes. {ELSEWHERE}"
            )
        if status in BAN:
            if self._barred_until <= self._now():
                self._barred_until = self._now() + BAN[status]
            return Fault(f"has banned or blocked this address ({said})")
        if status == 429 or isinstance(error, ccxt.RateLimitExceeded | ccxt.DDoSProtection):
            return Fault(f"is limiting our requests ({said})", limited=True)
        passing = isinstance(error, ccxt.OnMaintenance | ccxt.RequestTimeout)
        if not (passing or status >= 500 or code in self.venue.passing_codes):
            rejected = keys or isinstance(error, ccxt.BadRequest)
            if isinstance(error, ccxt.BadSymbol) or (rejected and "symbol" in text.lower()):
                return NotListed(f"{self.name} does not know the symbol ({said}). Check the coin.")
            if rejected or status >= 400:
                remedy = "Check --base-url." if self.server else ELSEWHERE
                # A mirror's own part of the path may be a secret.
                path = urlsplit(url.removeprefix(self.server.url) if self.server else url).path
                return Refusal(f"{self.name} refused a request for {path} ({said}). {remedy}")
        return Fault(f"is failing ({said})")


def _rebase(node: Any, base: str) -> Any:
    if isinstance(node, dict):
        return {key: _rebase(value, base) for key, value in node.items()}
    return base + urlsplit(node).path if isinstance(node, str) else node


def _http_time(text: str | None) -> int | None:
    try:
        return parse_time(parsedate_to_datetime(text or ""))
    except ValueError:
        return None


def _brief(said: object) -> str:
    """Another's words, cut to a line that is safe to print."""
    return "".join(filter(str.isprintable, " ".join(str(said).split())))[:160]
