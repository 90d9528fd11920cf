"""`carrywise demo`"""

import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from carrywise.cli.command import command
from carrywise.cli.output import Output, show

FOLDER = "carrywise-demo"


@command
def demo(output: Output) -> None:
    """Calibrate, solve and backtest on a synthetic market, with no network.

    Without --out, the ledgers and the report go into the folder carrywise-demo.
    """
    from carrywise.backtests.historical.backtest import backtest
    from carrywise.backtests.synthetic.markets import eth_like
    from carrywise.strategy.control.solution import solve
    from carrywise.strategy.estimation.calibration import calibrate

    print("The first run compiles the engine, which takes a little while.", file=sys.stderr)
    market = eth_like()
    if not output.json:
        calibration = calibrate(market)
        show(calibration, json=False)
        print("\nThe policy for that fit, in shares of the exposure limit")
        print(*solve(calibration.model(), horizon="stationary").summary().verdict, end="\n\n")
    if output.out is None:
        here = "." if os.access(".", os.W_OK) else tempfile.mkdtemp()
        output = replace(output, out=Path(here, FOLDER))
    output.emit(backtest(market, start="2021-01-01", hindsight=True))
