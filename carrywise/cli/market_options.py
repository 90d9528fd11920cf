"""The flags that name a market."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from carrywise.cli.output import progress

if TYPE_CHECKING:
    from carrywise.data.market import Market


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Market")


Start = Annotated[
    str | None,
    _flag("TIME", "First bar, by its close, in UTC. Earlier data is history to trading."),
]
End = Annotated[str | None, _flag("TIME", "Last bar, by its close, in UTC.")]
BaseUrl = Annotated[str | None, _flag("URL", "Reach the venue here: a mirror or a test server.")]
Interval = Annotated[str | None, _flag("LENGTH", "Bars to fetch, from 1m to 1d. Default: 1h.")]
SpotVenue = Annotated[str | None, _flag("VENUE", "Fetch the spot leg from this venue instead.")]


@dataclass(frozen=True)
class MarketOptions:
    """A market and its bounds."""

    market: Annotated[
        str | None,
        typer.Argument(
            metavar="MARKET", help="venue:COIN such as binance:ETH, a folder, a file, or synthetic."
        ),
    ] = None
    start: Start = None
    end: End = None
    base_url: BaseUrl = None
    interval: Interval = None
    spot_venue: SpotVenue = None

    def load(self, *, trading: bool = False) -> "Market":
        """The market within its bounds. For `trading`, the bars before `--start` are kept too."""
        from carrywise.adapters.markets import load_market

        with progress() as update:
            return load_market(
                self.market,
                start=self.start,
                end=self.end,
                history=trading,
                base_url=self.base_url,
                interval=self.interval,
                spot_venue=self.spot_venue,
                progress=update,
            )

    def read_side(self, kind: str, *paths: str | None) -> Any:
        """A staking, peg or depth file, read with this market's hints."""
        from carrywise.data import side

        return getattr(side, f"read_{kind}")(*paths)
