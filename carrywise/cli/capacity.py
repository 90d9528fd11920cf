"""`carrywise capacity`"""

from typing import Annotated

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import MarketOptions
from carrywise.cli.numbers import money
from carrywise.cli.output import Output, progress, warn
from carrywise.cli.trading_options import AccountOptions, StrategyOptions


@command
def capacity(
    market: MarketOptions,
    strategies: StrategyOptions,
    account: AccountOptions,
    output: Output,
    size: Annotated[
        list[float] | None,
        typer.Option(
            metavar="MONEY",
            parser=money,
            help="A capital to run. Repeatable. Default: 1e6 to 1e10.",
        ),
    ] = None,
) -> None:
    """Show return against size, where half of it is gone, and the size that earns the most.

    Without --strategy, banded, feedback, threshold and hold run. --out writes capacity.csv.
    """
    from carrywise.backtests.risk.capacity import STRATEGIES, capacity

    chosen, terms = strategies.several(*STRATEGIES), account.build(market)
    if account.capital is not None and terms.flows is None:
        warn("capacity does not use --capital. Choose its sizes with --size.")
    bars = market.load(trading=True)
    with progress() as update:
        result = capacity(
            bars,
            chosen,
            terms,
            start=market.start,
            end=market.end,
            sizes=size or None,
            progress=update,
        )
    output.emit(result)
