"""Bring a folder of the store up to date, asking the venue only for what it lacks."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from carrywise.adapters.venues.catalogue import Refusal, leg_of
from carrywise.adapters.venues.client import Client
from carrywise.data.market import LONGEST_USUAL_FUNDING
from carrywise.data.store import SERIES, StoredSeries, home, locked
from carrywise.errors import InputError
from carrywise.units import HOUR, SECOND, YEAR, iso, show_duration, show_time

Progress: TypeAlias = Callable[[str, int, int], None]

DEFAULT_DEPTH = 5 * YEAR  # of hourly or longer bars; shorter ones get as many bars as hourly
EARLIEST = 1_420_070_400_000  # 2015-01-01, before any perpetual
FINAL_AFTER = 2 * SECOND  # a bar's last trades can reach the venue's candles after its close
PATIENCE_WITH_STORE = 5.0  # seconds spent on a venue that is down, when there is data to go on


def store_folder(client: Client) -> Path:
    """Where a market is kept. What came from --base-url never mixes with a venue's own data."""
    perp, spot = (client.links[leg].venue.name for leg in ("perp", "spot"))
    name = f"{perp}-{client.coin}-{show_duration(client.interval)}"
    name += "" if spot == perp else f"-spot-{spot}"
    server = client.server
    return home() / (f"mirrors/{server.host.replace(':', '_')}" if server else "venues") / name


class Download:
    """The bars that close from `start` to `end`, and their settlements, in a folder.

    With `overlap`, a series is wanted only from where the others begin: a market can use no more.
    """

    def __init__(
        self,
        client: Client,
        folder: Path,
        start: int | None,
        end: int | None,
        progress: Progress | None = None,
        overlap: bool = False,
    ) -> None:
        self.client, self.folder, self.start, self.overlap = client, folder, start, overlap
        self._progress = progress or (lambda task, done, total: None)
        self.now = client.timing.clock() - FINAL_AFTER
        self.end = self.now if end is None else min(end, self.now)
        if start is not None and start > self.end:
            limit = "is in the future" if start > self.now else "is after --end"
            raise InputError(f"--start ({show_time(start)}) {limit}. Give an earlier one.")
        self.added = dict.fromkeys(SERIES, 0)
        self.series = self._open()

    @property
    def since(self) -> int:
        """`start`, or the default depth before the end."""
        depth = DEFAULT_DEPTH * min(self.client.interval, HOUR) // HOUR
        return max(self.end - depth if self.start is None else self.start, EARLIEST)

    def wanted(self) -> Iterator[tuple[StoredSeries, int, int]]:
        """Each series with its span. Funding comes before the prices that would need it."""
        since, scarce = self.since, self.client.links["perp"].venue.scarce
        for name in sorted(SERIES, key=lambda name: self.overlap and name != scarce):
            if name == "mark" and not self.client.has_mark:
                continue
            series, span = self.series[name], self.client.span(name, since, self.end)
            yield series, *span
            if self.overlap:
                rows = series.within(*span)
                if not len(rows):
                    return
                lead = LONGEST_USUAL_FUNDING if name == "funding" else 0
                since = max(since, int(rows[0, 0]) - lead)

    def run(self) -> None:
        """Fetch what is missing. Whatever arrives before a failure is kept."""
        if not any(series.missing(start, stop) for series, start, stop in self.wanted()):
            return
        with self.client.reporting(self._say):
            self._connect()
            self._fill_all()

    def _fill_all(self) -> None:
        with locked(self.folder, self._say):
            self.series = self._open()  # another fetch may have held the lock
            for series, start, stop in self.wanted():
                try:
                    self._fill(series, start, stop)
                except Refusal:
                    # ccxt claims mark candles for some venues that then refuse them.
                    if series.name != "mark" or self.client.links["perp"].venue.verified:
                        raise

    def _connect(self) -> None:
        client = self.client
        for leg in client.links:
            client.timeframe(leg)
        fallback = self.overlap and len(self.series["perp"].rows)
        with client.impatient(PATIENCE_WITH_STORE if fallback else client.timing.patience):
            client.instrument("perp")
        client.instrument("spot")
        # On a machine whose clock runs fast, the unfinished bar would pass for finished.
        if told := client.venue_time() or client.links["perp"].header_time:
            self.now = min(self.now, told - FINAL_AFTER)
            self.end = min(self.end, self.now)

    def _fill(self, series: StoredSeries, start: int, stop: int) -> None:
        gaps = series.missing(start, stop)
        if not gaps:
            return
        origin = self._origin(series.name)
        if series.metadata.get("symbol", origin["symbol"]) != origin["symbol"]:
            raise Refusal(
                f"{series.path} holds {series.metadata['symbol']}, but the venue now lists "
                f"{origin['symbol']}. Move the folder away, or name another with --out."
            )
        unit = "hours" if series.name == "funding" else "bars"
        task = f"{self.client.name} {series.name}, {unit} from {show_time(gaps[0][0])}"
        done, total = 0, sum(stop - start for start, stop in gaps) // series.step
        with series.adding(origin) as add:
            for gap in gaps:
                for page in self.client.pages(series.name, *gap):
                    add(*page)
                    self.added[series.name] += len(page.rows)
                    done += (page.stop - page.start) // series.step
                    self._progress(task, done, total)

    def _identity(self) -> dict[str, Any]:
        client = self.client
        return {
            "market": client.name,
            "interval": show_duration(client.interval),
            "server": client.server and client.server.host,
        }

    def _origin(self, name: str) -> dict[str, Any]:
        import ccxt

        client, leg = self.client, leg_of(name)
        instrument = client.instrument(leg)
        return self._identity() | {
            "venue": client.links[leg].venue.name,
            "coin": client.coin,
            "symbol": instrument.symbol,
            "quote": instrument.quote,
            "taker_fee": instrument.taker_fee,
            "fetched": iso(self.now),
            "ccxt": ccxt.__version__,
        }

    def _open(self) -> dict[str, StoredSeries]:
        """The folder's series, provided that they are of this market and of nobody's own making."""
        for path in sorted(self.folder.glob("*.*")):
            stem = path.name.lower().partition(".")[0]
            if stem in SERIES and path.name != f"{stem}.parquet":
                raise InputError(
                    f"{path} is already there, and could be taken for the fetched {stem}. "
                    "Name another folder with --out."
                )
        found = {name: StoredSeries(self.folder, name, self.client.interval) for name in SERIES}
        ours = _describe(self._identity())
        for series in found.values():
            if series.metadata and (theirs := _describe(series.metadata)) != ours:
                raise InputError(
                    f"{self.folder} holds {theirs}, which cannot be mixed with {ours}. "
                    "Name another folder with --out."
                )
        return found

    def _say(self, message: str) -> None:
        self._progress(message, 0, 0)


def _describe(identity: dict[str, Any]) -> str:
    source = f"the server {identity['server']}" if identity.get("server") else "the venue itself"
    return f"{identity.get('market')} in bars of {identity.get('interval')} from {source}"
