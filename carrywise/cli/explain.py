"""`carrywise explain`"""

from typing import Annotated

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import MarketOptions, MoreMarkets
from carrywise.cli.output import Json, show
from carrywise.cli.trading_options import AccountOptions, StrategyOptions


@command
def explain(
    market: MarketOptions,
    strategies: StrategyOptions,
    account: AccountOptions,
    others: MoreMarkets = None,
    position: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]COINS",
            help="Coins already held, and hedged. On a book, repeat it by market, or give a FILE.",
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Say how much to hold now, where, how fast to get there, and why.

    For the last bar it shows the forecast carry, the band, the trade from --position, and the days
    to earn back its costs. On a book it ranks the markets and lists each trade. --capital is
    today's equity. Without --strategy, banded runs.
    """
    from carrywise.backtests.historical.explain import explain

    chosen, terms = strategies.one(), account.build(market)
    bars, held = market.load(trading=True, others=others or ()), position or 0.0
    show(explain(bars, chosen, terms, position=held, start=market.start, end=market.end), json)
