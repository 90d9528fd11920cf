"""Fetch `venue:COIN` into the store or a folder, and make a market of what is stored."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from carrywise.adapters.client import Client
from carrywise.adapters.download import Download, Progress, store_folder
from carrywise.adapters.shortfalls import cautions, funded, shortfalls
from carrywise.adapters.venues import Outage, Refusal
from carrywise.data.align import align
from carrywise.data.market import Finding, Market
from carrywise.data.store import Span, StoredSeries, as_candles, as_funding
from carrywise.errors import InputError
from carrywise.tables import Result, Summary, Table
from carrywise.units import DAY, HOUR, MINUTE, When, iso, parse_time, show_duration, show_time


@dataclass(frozen=True)
class Holding:
    """One stored series. `start` and `end` are closes of bars, or hours of settlements."""

    origin: str
    rows: int
    added: int
    start: int
    end: int


@dataclass(frozen=True, eq=False, repr=False)
class Fetched(Result):
    """What a folder holds after a fetch."""

    market: str
    interval: int
    folder: Path
    series: Mapping[str, Holding]
    findings: tuple[Finding, ...]

    def summary(self) -> Summary:
        rows = [
            [name, show_time(s.start), show_time(s.end), f"{s.rows:,}", f"{s.added:,}", s.origin]
            for name, s in self.series.items()
        ]
        header = ["Series", "First", "Last", "Rows", "New", "Origin"]
        return Summary(
            f"{self.market}, bars of {show_duration(self.interval)}",
            tables=[Table(f"Stored in {self.folder}", header, rows)],
            assumptions=[finding.message for finding in self.findings if not finding.warns],
            warnings=[finding.message for finding in self.findings if finding.warns],
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "market": self.market,
            "interval": show_duration(self.interval),
            "folder": str(self.folder),
            "series": {
                name: vars(held) | {"start": iso(held.start), "end": iso(held.end)}
                for name, held in self.series.items()
            },
            "warnings": self.summary().warnings,
        }


def fetch(
    spec: str,
    *,
    start: When | None = None,
    end: When | None = None,
    interval: str = "1h",
    out: str | Path | None = None,
    base_url: str | None = None,
    spot_venue: str | None = None,
    progress: Progress | None = None,
) -> Fetched:
    """Fetch what the store, or the folder `out`, lacks of the bars from `start` to `end`.

    With no `start`, it brings what is there up to date, or else fetches the default depth.
    """
    client = Client(spec, interval=interval, base_url=base_url, spot_venue=spot_venue)
    folder = store_folder(client) if out is None else Path(out).expanduser()
    download = Download(client, folder, *_bounds(start, end), progress)
    begun = [first + client.interval for first, _ in download.series["spot"].covered[:1]]
    if start is None and begun and begun[0] <= download.end:
        download.start = begun[0]
    try:
        download.run()
    except Outage as outage:
        if any(series.metadata for series in download.series.values()):
            kept = f"{folder} keeps what has arrived, and the same command will carry on."
            raise Outage(f"{outage} {kept}", outage.retry_after) from None
        raise
    held = {name: _holding(download, s) for name, s in download.series.items() if len(s.rows)}
    if not held:
        raise _nothing_to_use(download)
    findings = [*shortfalls(download), *cautions(download), *_depth(download)]
    if len(runs := _runs(download)) > 1:
        gap = f"from {show_time(runs[0][1])} to {show_time(runs[1][0])}"
        message = f"Nothing has been fetched {gap}. Fetch those dates to close the gap."
        findings.append(Finding("gap", message))
    return Fetched(client.name, client.interval, folder, held, tuple(findings))


def venue_market(
    spec: str,
    *,
    start: When | None = None,
    end: When | None = None,
    interval: str = "1h",
    base_url: str | None = None,
    spot_venue: str | None = None,
    progress: Progress | None = None,
) -> Market:
    """The bars of `venue:COIN` that close from `start` to `end`, fetching what the store lacks.

    It spans only the time for which there are both legs and funding. If the venue does not
    answer, it is made of what is stored, and a finding says how old that is.
    """
    client = Client(spec, interval=interval, base_url=base_url, spot_venue=spot_venue)
    return stored_market(client, start=start, end=end, progress=progress)


def stored_market(
    client: Client,
    *,
    start: When | None = None,
    end: When | None = None,
    progress: Progress | None = None,
) -> Market:
    """As `venue_market`, through a client and on its clock."""
    download = Download(client, store_folder(client), *_bounds(start, end), progress, overlap=True)
    try:
        download.run()
    except (Outage, Refusal) as failure:
        if not (runs := _runs(download, bounded=True)):
            raise
        market = _market(download, max(runs, key=lambda run: run[1] - run[0]))
        message = (
            f"{failure} Using what is stored: {show_time(market.time[0])} to "
            f"{show_time(market.time[-1])}, which is {_age(download.now - market.time[-1])} old."
        )
        findings = [Finding("stored data", message)]
    else:
        if not (runs := _runs(download, bounded=True)):
            raise _nothing_to_use(download)
        market = _market(download, runs[-1])
        findings = [*shortfalls(download), *_depth(download)]
    return replace(market, findings=(*findings, *cautions(download), *market.findings))


def _bounds(start: When | None, end: When | None) -> tuple[int | None, int | None]:
    return (
        None if start is None else parse_time(start, "--start"),
        None if end is None else parse_time(end, "--end"),
    )


def _runs(download: Download, bounded: bool = False) -> list[Span]:
    """The unbroken spans of bar opens that have both legs and their funding, oldest first."""
    funding, step = download.series["funding"], download.client.interval
    if not len(funding.rows):
        return []
    hours = funding.slots
    paid = []
    for start, stop in funding.covered:
        if len(inside := hours[(hours >= start) & (hours < stop)]):
            first, last = funded(inside)
            paid.append((-(-first // step) * step, last // step * step))
    runs = [download.client.span("spot", download.start or 0, download.end)] if bounded else paid
    for spans in (paid, download.series["spot"].covered, download.series["perp"].covered):
        runs = [(max(a, c), min(b, d)) for a, b in runs for c, d in spans if max(a, c) < min(b, d)]
    legs = [download.series[leg] for leg in ("spot", "perp")]
    return [run for run in runs if all(len(leg.within(*run)) > 1 for leg in legs)]


def _market(download: Download, run: Span) -> Market:
    client, series = download.client, download.series
    spot, perp, mark = (series[name].within(*run) for name in ("spot", "perp", "mark"))
    market = align(
        as_candles(spot),
        as_candles(perp),
        as_funding(series["funding"].within(run[0] + 1, run[1] + 1)),
        as_candles(mark) if len(mark) else None,
        name=client.name,
    )
    spot_fee, perp_fee = (
        link.venue.taker_fees[leg == "perp"]
        if link.venue.taker_fees
        else series[leg].metadata["taker_fee"]
        for leg, link in client.links.items()
    )
    return replace(
        market,
        coin=client.coin,
        venue=client.links["perp"].venue.name,
        taker_fees=None if None in (spot_fee, perp_fee) else (spot_fee, perp_fee),
        origin={name: _origin(stored) for name, stored in series.items() if stored.metadata},
    )


def _origin(series: StoredSeries) -> str:
    server = series.metadata["server"]
    return "{venue} {symbol}".format(**series.metadata) + (f" via {server}" if server else "")


def _holding(download: Download, series: StoredSeries) -> Holding:
    times = series.slots + (0 if series.name == "funding" else series.step)
    added = download.added[series.name]
    return Holding(_origin(series), len(times), added, int(times[0]), int(times[-1]))


def _depth(download: Download) -> list[Finding]:
    if download.start is not None:
        return []
    message = f"With no --start, history is fetched back to {show_time(download.since)}."
    return [Finding("default depth", message, warns=False)]


def _nothing_to_use(download: Download) -> InputError:
    reasons = "".join(f"{finding.message} " for finding in shortfalls(download))
    return InputError(
        f"{download.client.name} has too little data from {show_time(download.since)} to "
        f"{show_time(download.end)}. {reasons}Change --start or --end."
    )


def _age(length: int) -> str:
    for unit, name in ((DAY, "days"), (HOUR, "hours")):
        if length >= 2 * unit:
            return f"{length // unit:,} {name}"
    return f"{length // MINUTE} min"
