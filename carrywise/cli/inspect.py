"""`carrywise inspect`"""

from carrywise.cli.command import command
from carrywise.cli.market_options import MarketOptions, MoreMarkets
from carrywise.cli.output import Json, show


@command
def inspect(market: MarketOptions, others: MoreMarkets = None, json: Json = False) -> None:
    """Show what was understood of a market or a book, and what is wrong with it."""
    from carrywise.data.book import Book
    from carrywise.data.inspection import inspect_book, inspect_market

    loaded = market.load(inspecting=True, others=others or ())
    show(inspect_book(loaded) if isinstance(loaded, Book) else inspect_market(loaded), json)
