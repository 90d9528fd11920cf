"""`carrywise explain`"""

from typing import Annotated

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import MarketOptions
from carrywise.cli.output import Json, show
from carrywise.cli.trading_options import AccountOptions, StrategyOptions


@command
def explain(
    market: MarketOptions,
    strategies: StrategyOptions,
    account: AccountOptions,
    position: Annotated[
        float, typer.Option(metavar="COINS", help="Coins already held, and hedged.")
    ] = 0.0,
    json: Json = False,
) -> None:
    """Say how much to hold now, how fast to get there, and why.

    For the last bar it shows the forecast carry, the band, the trade from --position, and the days
    to earn back its costs. --capital is today's equity. Without --strategy, banded runs.
    """
    from carrywise.backtests.historical.explain import explain

    chosen, terms, bars = strategies.one(), account.build(market), market.load(trading=True)
    show(explain(bars, chosen, terms, position=position, start=market.start, end=market.end), json)
