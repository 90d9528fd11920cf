"""One way in for every kind of market: a venue, files, tables, or a synthetic one."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.strategy.estimation.schedule import FIT_WINDOW
from carrywise.units import When, parse_time, show_time

_VENUE = re.compile(r"[A-Za-z][A-Za-z0-9]+:[^\\/:][^\\:]*")


def load_market(
    source: Any = None,
    *,
    start: When | None = None,
    end: When | None = None,
    history: bool = False,
    interval: str | None = None,
    spot_venue: str | None = None,
    base_url: str | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    **files: Any,
) -> Market:
    """A market from `venue:COIN`, a folder, a file, a DataFrame, or `synthetic`.

    `start` and `end` select bars by their close; with `history`, earlier bars are kept for a
    strategy to fit on. `interval`, `spot_venue` and `base_url` apply to a venue. `files` are
    `spot`, `perp`, `funding` and `mark`, and the hints that settle how to read them.
    """
    since = None if start is None else parse_time(start, "--start")
    until = None if end is None else parse_time(end, "--end")
    if since is not None and until is not None and since > until:
        raise InputError(
            f"--start ({show_time(since)}) is after --end ({show_time(until)}). Swap them."
        )
    files = {key: value for key, value in files.items() if value is not None}
    if _is_synthetic(source):
        from carrywise.backtests.synthetic.markets import named_market

        files |= {"interval": interval, "spot_venue": spot_venue, "base_url": base_url}
        if "from=" not in source.replace(" ", ""):
            _refuse(files | {"base_url": None}, "real markets", source)
        market = named_market(source, partial(load_market, progress=progress, **files))
    elif is_venue(source):
        from carrywise.adapters.venues.fetch import venue_market

        _refuse(files, "files", source)
        market = venue_market(
            source,
            start=since - FIT_WINDOW if history and since is not None else since,
            end=until,
            interval=interval or "1h",
            base_url=base_url,
            spot_venue=spot_venue,
            progress=progress,
        )
    else:
        _refuse({"interval": interval, "spot_venue": spot_venue}, "venue:COIN", "this market")
        market = _local_market(source, files)
    return market.between(None if history else since, until)


def is_venue(source: Any) -> bool:
    """Whether a market is named as venue:COIN. A path that exists is a path."""
    if not isinstance(source, str) or _is_synthetic(source):
        return False
    return bool(_VENUE.fullmatch(source)) and not Path(source).exists()


def _is_synthetic(source: Any) -> bool:
    return isinstance(source, str) and source.partition(":")[0] == "synthetic"


def _local_market(source: Any, files: dict[str, Any]) -> Market:
    if isinstance(source, Market):
        _refuse(files, "files", source.name)
        return source
    if source is None and not files:
        raise InputError(
            "No market was given. Name one: binance:ETH, a folder, a file, synthetic, or "
            "--spot, --perp and --funding."
        )
    from carrywise.data.readers.files import read_market

    return read_market(source, **files)


def _refuse(options: dict[str, Any], applies_to: str, market: str) -> None:
    for key, value in options.items():
        if value is not None:
            flag = f"--{key.replace('_', '-')}"
            raise InputError(f"{flag} applies to {applies_to}, not to {market}. Leave it out.")
