"""`carrywise fetch`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import BaseUrl, End, Interval, SpotVenue, Start
from carrywise.cli.output import PANEL, Json, progress, show


@command
def fetch(
    market: Annotated[
        list[str],
        typer.Argument(metavar="MARKET...", help="venue:COIN such as binance:ETH, or a BOOK.toml."),
    ],
    start: Start = None,
    end: End = None,
    interval: Interval = None,
    spot_venue: SpotVenue = None,
    base_url: BaseUrl = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write the series here, not in the store.", rich_help_panel=PANEL
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Download spot, perp, mark, funding and open interest, or as much as is not yet stored.

    With no --start, it brings what is stored up to date, or fetches five years of hourly bars.
    Where Binance refuses its API, name binance-archive:ETH.
    """
    from carrywise.adapters.book_fetch import fetch_book
    from carrywise.adapters.book_file import is_book_file
    from carrywise.adapters.venues.fetch import fetch

    options: dict[str, Any] = {"start": start, "end": end, "interval": interval or "1h", "out": out}
    options |= {"base_url": base_url, "spot_venue": spot_venue}
    source = market[0] if len(market) == 1 else market
    if isinstance(source, str) and not is_book_file(source):
        with progress() as update:
            fetched = fetch(source, progress=update, **options)
        show(fetched, json)
        return
    with progress() as update:
        book = fetch_book(source, progress=update, **options)
    show(book, json)
    if error := book.error():
        raise error
