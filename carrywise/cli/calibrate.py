"""`carrywise calibrate`"""

from dataclasses import replace
from typing import Annotated

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import MarketOptions
from carrywise.cli.numbers import fraction
from carrywise.cli.output import Output


@command
def calibrate(
    market: MarketOptions,
    output: Output,
    step: Annotated[
        str,
        typer.Option(
            metavar="LENGTH",
            help="Sample the basis this often: near the horizon that you trade. Default: 24h.",
            show_default=False,
        ),
    ] = "24h",
    staking: Annotated[
        float | None,
        typer.Option(
            metavar="RATE",
            parser=fraction,
            help="Staking yield a year, for model.toml. Default: 0.03 if the coin is known to be "
            "ETH, else 0.",
        ),
    ] = None,
) -> None:
    """Fit the basis and the funding of a market, with 95% intervals.

    --out saves the calibration, and a model.toml for solve and simulate.
    """
    from carrywise.strategy.account import Account
    from carrywise.strategy.estimation.calibration import calibrate

    account = Account(staking=staking)
    result = calibrate(market.load(), step)
    if staking is not None:
        result = replace(result, market={**result.market, "staking": account.staking})
    output.emit(result)
