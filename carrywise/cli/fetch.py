"""`carrywise fetch`"""

from pathlib import Path
from typing import Annotated

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import BaseUrl, End, Interval, SpotVenue, Start
from carrywise.cli.output import PANEL, Json, progress, show


@command
def fetch(
    market: Annotated[
        str, typer.Argument(metavar="venue:COIN", help="The market, such as binance:ETH.")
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
    """Download spot, perp, mark and funding history, or as much of it as is not yet stored.

    With no --start, it brings what is stored up to date, or fetches five years of hourly bars.
    """
    from carrywise.adapters.venues.fetch import fetch

    with progress() as update:
        fetched = fetch(
            market,
            start=start,
            end=end,
            interval=interval or "1h",
            out=out,
            base_url=base_url,
            spot_venue=spot_venue,
            progress=update,
        )
    show(fetched, json)
