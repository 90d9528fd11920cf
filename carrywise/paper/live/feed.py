"""Read a live venue: its clock, the bars that have closed, and the settlements so far."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from carrywise.adapters.venues.catalogue import Outage
from carrywise.adapters.venues.client import Client
from carrywise.data.align import snap
from carrywise.data.market import BAR_FIELDS, Market
from carrywise.paper.live.guards import LEGS, Candle, Verdict
from carrywise.strategy.estimation.schedule import FIT_WINDOW
from carrywise.units import DAY, SECOND, show_time

CLOCK_TOLERANCE = 30 * SECOND
LATEST_SETTLEMENT = 7 * DAY  # how long after its hour a settlement is still looked for
KEPT = 2 * FIT_WINDOW  # the history in memory, and so the furthest that a strategy looks back


def clock_lead(client: Client) -> int:
    """How far this machine's clock is ahead of the venue's. Raises `Outage` if it is wrong."""
    told = [client.venue_time()]
    if told[0] is None:
        # Either of these may be old for its own reasons, so one that agrees is enough.
        told = [client.book("perp").time, client.links["perp"].header_time]
    now = client.timing.clock()
    lead = min((now - time for time in told if time is not None), key=abs, default=0)
    if abs(lead) > CLOCK_TOLERANCE:
        raise Outage(
            f"This machine's clock is {abs(lead) // SECOND:,} s "
            f"{'ahead of' if lead > 0 else 'behind'} the venue's. Set it right, as with NTP."
        )
    return lead


def next_settlement(market: Market) -> int:
    """When the first settlement that a market lacks is due, going by the last interval."""
    if not len(market.settlement_time):
        return int(market.time[0])
    return int(market.settlement_time[-1] + market.settlement_interval[-1])


@dataclass(frozen=True)
class News:
    """What a venue has published since a market's last bar."""

    candles: Mapping[str, Mapping[int, Candle]]  # by series, then by close
    settlements: Mapping[int, float]  # by hour, with some that are already known

    @classmethod
    def read(cls, client: Client, market: Market, until: int) -> "News":
        after, candles = int(market.time[-1]), {}
        for series in (*LEGS, "mark"):
            found = client.candles(series, after + client.interval, until)
            columns = [getattr(found, name) for name in Candle._fields]
            rows = np.array([np.full(len(found.time), np.nan) if c is None else c for c in columns])
            closes = (found.time + client.interval).tolist()
            candles[series] = dict(zip(closes, map(Candle._make, rows.T.tolist()), strict=True))
        since = min([after - LATEST_SETTLEMENT, *market.settlement_time[-1:].tolist()])
        paid = client.funding(since, until)
        return cls(candles, dict(zip(snap(paid.time).tolist(), paid.rate.tolist(), strict=True)))

    def at(self, time: int) -> dict[str, Candle]:
        return {series: bars.get(time, Candle()) for series, bars in self.candles.items()}

    def require(self, time: int) -> None:
        """Raise unless a leg has this bar or a later one. Until then, it may yet be published."""
        if not any(max(self.candles[leg], default=0) >= time for leg in LEGS):
            raise Outage(f"The venue has not published the bar of {show_time(time)}.")

    def late(self, market: Market) -> list[tuple[int, float]]:
        """The settlements that belong to a market's bars, but that it lacks."""
        hours = np.setdiff1d(list(self.settlements), market.settlement_time)
        inside = (hours > market.time[0] - market.interval) & (hours <= market.time[-1])
        return [(hour, self.settlements[hour]) for hour in hours[inside].astype(np.int64).tolist()]

    def extend(self, market: Market, bar: Verdict) -> Market:
        """The market with its next bar and every settlement so far, less what is too old."""
        last = int(market.time[-1])
        time = last + market.interval
        row = {"time": time, **bar._asdict(), "stale": bool(bar.faults)}
        for leg in LEGS:
            candle = self.at(time)[leg]
            row |= {f"{leg}_volume": candle.volume, f"{leg}_taker_buy": candle.taker_buy}
        new = self.late(market) + [
            pair for pair in self.settlements.items() if last < pair[0] <= time
        ]
        hours = np.append(market.settlement_time, np.array([h for h, _ in new], dtype=np.int64))
        rates, order = np.append(market.settlement_rate, [r for _, r in new]), np.argsort(hours)
        columns: dict[str, Any] = {
            k: np.append(column, row[k])
            for k in BAR_FIELDS
            if (column := getattr(market, k)) is not None
        }
        longer = replace(
            market, **columns, settlement_time=hours[order], settlement_rate=rates[order]
        )
        return longer[longer.row(time - KEPT + 1) :]
