"""`carrywise inspect`"""

from carrywise.cli.command import command
from carrywise.cli.market_options import MarketOptions
from carrywise.cli.output import Json, show


@command
def inspect(market: MarketOptions, json: Json = False) -> None:
    """Show what was understood of a market, and what is wrong with it."""
    from carrywise.data.inspection import inspect_market

    show(inspect_market(market.load(inspecting=True)), json)
