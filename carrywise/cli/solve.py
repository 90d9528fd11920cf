"""`carrywise solve`"""

from pathlib import Path
from typing import Annotated

import typer

from carrywise.cli.command import command
from carrywise.cli.output import Output


@command
def solve(
    output: Output,
    model: Annotated[
        Path | None,
        typer.Argument(
            metavar="MODEL.toml",
            help="A model file, or what calibrate --out wrote. Default: the paper's example.",
        ),
    ] = None,
    at: Annotated[
        list[float] | None,
        typer.Option(
            metavar="t",
            help="Show the finite-horizon solution at this time, in years. Repeatable. "
            "Default: 0, T/2, 0.9 T and T.",
        ),
    ] = None,
    horizon: Annotated[
        str,
        typer.Option(
            metavar="WHICH", help="stationary, finite or both. Default: both.", show_default=False
        ),
    ] = "both",
) -> None:
    """Find the optimal policy of a model, for ever and up to a closing date."""
    from carrywise.strategy.control.solution import solve

    output.emit(solve(model, at=at or None, horizon=horizon))
