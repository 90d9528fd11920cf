"""`carrywise doctor`"""

from typing import Annotated

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import BaseUrl, Interval, SpotVenue
from carrywise.cli.output import Json, show


@command
def doctor(
    venue: Annotated[
        str,
        typer.Argument(
            metavar="VENUE", help="A venue such as bybit, or bybit:SOL for another coin than ETH."
        ),
    ],
    interval: Interval = None,
    spot_venue: SpotVenue = None,
    base_url: BaseUrl = None,
    json: Json = False,
) -> None:
    """Check a venue's reach, clock, symbols, units and paging against what carrywise assumes.

    It takes a few seconds, stores no data, and exits with status 1 if a check fails.
    """
    from carrywise.adapters.venues.doctor import doctor

    diagnosis = doctor(venue, interval=interval or "1h", base_url=base_url, spot_venue=spot_venue)
    show(diagnosis, json)
    if diagnosis.failed:
        raise typer.Exit(1)
