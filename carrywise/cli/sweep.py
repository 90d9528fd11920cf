"""`carrywise sweep`"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import MarketOptions
from carrywise.cli.output import PANEL, Output, progress
from carrywise.cli.trading_options import AccountOptions, StrategyOptions
from carrywise.cli.worker_options import INTERRUPTED, WorkerOptions
from carrywise.errors import InputError

if TYPE_CHECKING:
    from carrywise.backtests.sweeps.result import Sweep


@command
def sweep(
    market: MarketOptions,
    strategy: StrategyOptions,
    account: AccountOptions,
    workers: WorkerOptions,
    output: Output,
    more: Annotated[
        list[str] | None,
        typer.Argument(metavar="MARKET", help="Further markets, each swept alone."),
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="A setting of the strategy or the account, with FROM:TO:COUNT or a list a,b,c. "
            "Repeat it for more settings, up to 100,000 runs in all.",
            rich_help_panel="Strategy",
        ),
    ] = None,
    ledgers: Annotated[
        bool,
        typer.Option(
            "--ledgers", help="Write each run's ledger under --out too.", rich_help_panel=PANEL
        ),
    ] = False,
) -> None:
    """Backtest a grid of settings, and say whether the best run is luck.

    Without --strategy, banded runs. --out writes the table as sweep.csv. Ctrl-C keeps
    the runs that have finished.
    """
    from carrywise.backtests.sweeps.grid import make_grid
    from carrywise.backtests.sweeps.sweep import check_ledgers, sweep
    from carrywise.settings import parse_pairs

    specs = parse_pairs(grid or [], "--grid")
    if len(specs) < len(grid or []):
        raise InputError("--grid names a setting twice. Give its values once, as a list a,b,c.")
    sources = [market, *(replace(market, market=name) for name in more or [])]
    chosen, terms = strategy.one(), account.build(market)
    # Refuse a bad grid before a market is read, or fetched.
    runs = len(make_grid(specs, chosen, terms, len(sources))) * len(sources)
    if ledgers:
        if output.out is None:
            raise InputError("--ledgers needs somewhere to write. Give --out DIR too.")
        check_ledgers(runs)
    results = []

    def work(folder: Path | None) -> "Sweep":
        with workers.connect() as client:
            markets = [source.load(trading=True) for source in sources]
            with progress() as update:
                result = sweep(
                    markets,
                    chosen,
                    specs,
                    terms,
                    start=market.start,
                    end=market.end,
                    ledgers=folder / "ledgers" if ledgers and folder else None,
                    format=output.format,
                    threads=workers.threads,
                    client=client,
                    progress=update,
                )
        results.append(result)
        return result

    output.run(work)
    if not results[0].finished:
        raise typer.Exit(INTERRUPTED)
