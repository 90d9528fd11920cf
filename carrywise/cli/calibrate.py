"""`carrywise calibrate`"""

from typing import Annotated

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import MarketOptions
from carrywise.cli.output import Output


@command
def calibrate(
    market: MarketOptions,
    output: Output,
    step: Annotated[
        str,
        typer.Option(
            metavar="LENGTH", help="Sample the basis this often: near the horizon that you trade."
        ),
    ] = "24h",
) -> None:
    """Fit the basis and the funding of a market, with 95% intervals.

    --out saves the calibration, and a model.toml for solve and simulate.
    """
    from carrywise.strategy.calibration import calibrate

    output.emit(calibrate(market.load(), step))
