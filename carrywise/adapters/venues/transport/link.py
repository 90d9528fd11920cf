"""What an API and an archive share: patience with faults, and words for those of HTTP itself."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

from carrywise.adapters.venues.catalogue import Outage, Refusal, Server
from carrywise.adapters.venues.transport.bans import Ban
from carrywise.adapters.venues.transport.proxies import (
    VARIABLES,
    misconfigured,
    proxy_for,
    without_passwords,
)
from carrywise.units import SECOND, parse_time

T = TypeVar("T")

FIRST_WAIT = 0.25  # seconds, doubled after each failure
PATIENCE_OFFLINE = 1.0  # with a host that has never once answered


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
    paced: bool = True  # False for a handful of requests, which no venue's limit would notice


class Fault(Exception):
    """One failed attempt that is worth repeating. `wait` is the least pause, in seconds."""

    def __init__(
        self, reason: str, *, limited: bool = False, offline: bool = False, wait: float = 0.0
    ) -> None:
        super().__init__(reason)
        self.limited, self.offline, self.wait = limited, offline, wait


class Link:
    """A host whose faults are retried until they become an `Outage`."""

    def __init__(self, name: str, server: Server | None, timing: Timing) -> None:
        self.server, self.timing = server, timing
        self.name = f"{name} at {server.shown}" if server else name
        self.on_wait: Callable[[str], None] = lambda message: None
        self.header_time: int | None = None  # the Date of the latest good answer
        self.ban = Ban(self.name)
        self._reached = False

    @contextmanager
    def impatient(self, seconds: float) -> Iterator[None]:
        """For a while, retry a request for no longer than this."""
        before = self.timing
        self.timing = replace(before, patience=min(seconds, before.patience))
        try:
            yield
        finally:
            self.timing = before

    def _now(self) -> float:
        return self.timing.clock() / SECOND

    def _pause(self, seconds: float) -> None:
        self.timing.sleep(seconds)

    def _retry(self, attempt: Callable[[], T]) -> T:
        began, slept, failures, reason = self._now(), 0.0, 0, ""
        patience, backoff = self.timing.patience, 0.0
        while True:
            barred = self.ban.left(self._now())
            if wait := max(backoff, barred):
                reason = reason or self.ban.reason
                # One slow failure, such as a time-out, does not use up the patience.
                spent = max(self._now() - began, slept) if failures > 1 else 0.0
                if spent + wait > patience:
                    when = f"in {math.ceil(barred):,} s" if barred else "later"
                    raise Outage(f"{self.name} {reason}. Try again {when}.", barred or None)
                self.on_wait(f"{self.name} {reason}; trying again in {wait:.3g} s")
                self._pause(wait)
                slept += wait
                self.ban.serve()
            try:
                return attempt()
            except Fault as fault:
                reason, backoff = str(fault), FIRST_WAIT * 2**failures
                if fault.wait > 0:
                    self.ban.impose(self._now(), fault.wait, reason)
                # Limits are counted by the minute, so keep asking for as much of one as we may.
                backoff = min(backoff, 4.0) if fault.limited else backoff
                if fault.offline and not self._reached:
                    patience = min(patience, PATIENCE_OFFLINE)
                failures += 1

    def _answered(self, headers: Any) -> None:
        self._reached, self.header_time = True, _http_time(headers.get("Date"))

    def _retry_after(self, headers: Any) -> float:
        value = headers.get("Retry-After")
        with suppress(TypeError, ValueError):
            return max(float(value), 0.0) if math.isfinite(float(value)) else 0.0
        if (until := _http_time(value)) is None:
            return 0.0
        return max(until - (_http_time(headers.get("Date")) or self.timing.clock()), 0) / SECOND

    def _unanswered(self, error: BaseException | None, url: str) -> Exception:
        """What one of requests' errors means. Its own words may quote a password."""
        from requests import Timeout
        from requests.exceptions import ProxyError

        if wrong := misconfigured(error, url):
            return wrong
        words = str(error)
        if "CERTIFICATE_VERIFY_FAILED" in words:
            return Refusal(
                f"The certificate of {self.name} is not trusted. If a proxy or a mirror signs "
                "with its own authority, name that authority's file in REQUESTS_CA_BUNDLE."
            )
        if isinstance(error, ProxyError):
            status = words.partition("Tunnel connection failed: ")[2][:3]
            if status in ("403", "407"):
                return self._turned_away(url, status)
            return Fault(f"cannot be reached through the proxy {proxy_for(url)}", offline=True)
        # requests words it so only when no connection was made.
        if "Max retries exceeded" in words:
            return Fault("cannot be reached", offline=True)
        return Fault(
            "timed out" if isinstance(error, Timeout) or "timed out" in words else "hung up"
        )

    def _unauthorised(self, status: int, url: str) -> Refusal | None:
        """The refusal for a status that asks for a password. Market data needs none."""
        if status == 407:
            return self._turned_away(url, "407")
        if status != 401:
            return None
        remedy = (
            "Check the user and password in --base-url."
            if self.server
            else "carrywise sends no keys, so look for a gateway between here and the venue."
        )
        return Refusal(f"{self.name} asks for credentials (HTTP 401, unauthorised). {remedy}")

    def _turned_away(self, url: str, status: str) -> Refusal:
        return Refusal(
            f"The proxy {proxy_for(url) or 'on this network'} will not pass requests to "
            f"{self.name} (HTTP {status}). Check its user and password, in {VARIABLES}."
        )

    def _said(self, status: int, text: str) -> str:
        return f"HTTP {status}" + ("" if text[:1] in ("", "<") else f": {self._brief(text)}")

    def _brief(self, said: object) -> str:
        """Another's words, cut to a line that is safe to print."""
        text = without_passwords(str(said), self.server.url if self.server else "")
        return "".join(filter(str.isprintable, " ".join(text.split())))[:160]


def _http_time(text: str | None) -> int | None:
    try:
        return parse_time(parsedate_to_datetime(text or ""))
    except ValueError:
        return None
