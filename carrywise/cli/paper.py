"""`carrywise paper run`, `status` and `report`"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from carrywise.cli.command import command
from carrywise.cli.market_options import MarketOptions
from carrywise.cli.numbers import fraction
from carrywise.cli.output import Json, Output, progress, show, warn
from carrywise.cli.trading_options import AccountOptions, StrategyOptions
from carrywise.errors import CarrywiseError, InputError
from carrywise.paper.stop import on_signals

if TYPE_CHECKING:
    from carrywise.paper.notices import Listener

paper = typer.Typer(
    no_args_is_help=True, help="Trade on paper: live on a venue, or as a replay of history."
)
Journal = Annotated[Path, typer.Option(metavar="FILE", help="The run's SQLite journal.")]


def _flag(*names: str, text: str, metavar: str | None = None) -> Any:
    parser = fraction if metavar == "FRACTION" else None
    return typer.Option(*names, metavar=metavar, help=text, parser=parser, rich_help_panel="Live")


@dataclass(frozen=True)
class LiveOptions:
    """The flags that a replay has no use for."""

    history: Annotated[
        str | None,
        _flag(metavar="LENGTH", text="To fetch for a new journal. Default: 365d, or 20,000 bars."),
    ] = None
    max_drawdown: Annotated[
        float | None,
        _flag(metavar="FRACTION", text="Close after this fall from peak equity. Default: 0.1."),
    ] = None
    min_liquidation_distance: Annotated[
        float | None,
        _flag(
            metavar="FRACTION",
            text="Close when the mark is this near liquidation. Default: a quarter of a full "
            "position's distance.",
        ),
    ] = None
    resume: Annotated[
        bool, _flag("--resume", text="Trade again after a limit closed the position.")
    ] = False


@paper.command()
@command
def run(
    market: MarketOptions,
    journal: Journal,
    strategies: StrategyOptions,
    account: AccountOptions,
    live: LiveOptions,
    position: Annotated[
        float, typer.Option(metavar="COINS", help="Start from this position, held and short.")
    ] = 0.0,
    once: Annotated[
        bool, typer.Option("--once", help="Book what is due and exit, for cron.")
    ] = False,
    adopt: Annotated[
        bool, typer.Option("--adopt", help="Carry on with settings that differ from the journal's.")
    ] = False,
    webhook: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Post trades and trouble here. Or set CARRYWISE_WEBHOOK."),
    ] = None,
    json: Json = False,
) -> None:
    """Trade venue:COIN live, or replay any other market. The same command carries on.

    It needs no API keys and never sends an order. Without --strategy, banded runs.
    """
    with on_signals() as stop:
        from carrywise.adapters.markets import is_venue

        shared: dict[str, Any] = {"position": position, "adopt": adopt, "stop": stop}
        chosen, terms, venue = strategies.one(), account.build(market), is_venue(market.market)
        # A replay would flood the channel that a live run's environment names.
        address = webhook or (os.environ.get("CARRYWISE_WEBHOOK") if venue else None)
        with _listener(address, journal, json) as tell:
            if venue:
                _run_live(
                    market,
                    journal,
                    live,
                    strategy=chosen,
                    account=terms,
                    once=once,
                    tell=tell,
                    **shared,
                )
            else:
                from carrywise.paper.replay import replay

                _refuse(asdict(live), "a live venue, not to a replay")
                bounds: dict[str, Any] = {"start": market.start, "end": market.end}
                replay(
                    market.load(trading=True), journal, chosen, terms, tell=tell, **bounds | shared
                )
    if stop.requested:
        print("Stopped. The same command carries on.", file=sys.stderr)
    if json:
        from carrywise.paper.journal.database import exists
        from carrywise.paper.status import status

        show(status(journal), json) if exists(journal) else print("null")


@paper.command()
@command
def status(journal: Journal, json: Json = False) -> None:
    """Show position, band, equity, P&L and margin. Exits with 1 if a live loop is behind."""
    from carrywise.paper.status import status

    result = status(journal)
    show(result, json)
    if result.behind:
        raise typer.Exit(1)


@paper.command()
@command
def report(journal: Journal, output: Output) -> None:
    """Compare the run with a backtest of the same period. --out writes its ledger and fills."""
    from carrywise.paper.report import paper_report

    output.emit(paper_report(journal))


def _run_live(market: MarketOptions, journal: Path, live: LiveOptions, **given: Any) -> None:
    from carrywise.adapters.venues.client import Client
    from carrywise.adapters.venues.connection import Timing
    from carrywise.paper.limits import Limits
    from carrywise.paper.live.loop import Live
    from carrywise.units import parse_duration, parse_time

    options = asdict(market)
    spec, interval = options.pop("market"), options.pop("interval") or "1h"
    route = {key: options.pop(key) for key in ("base_url", "spot_venue")}
    for key in ("start", "end"):
        given[key] = (text := options.pop(key)) and parse_time(text, f"--{key}")
    _refuse({key: options.get(key) for key in ("spot", "perp", "funding", "mark")}, "files")
    limits = {k: v for k, v in asdict(live).items() if k in Limits.model_fields and v is not None}
    Live(
        # The loop does the long waiting, and says why.
        Client(spec, interval=interval, timing=Timing(patience=5), **route),
        journal,
        limits=Limits(**limits),
        history=parse_duration(live.history, "--history") if live.history else None,
        resume=live.resume,
        progress=progress,
        **given,
    ).run()


def _refuse(options: dict[str, Any], applies_to: str) -> None:
    for key, value in options.items():
        if value:
            raise InputError(f"--{key.replace('_', '-')} applies to {applies_to}. Leave it out.")


@contextmanager
def _listener(address: str | None, journal: Path, json: bool) -> "Iterator[Listener]":
    """Bars to standard output, unless JSON goes there, and the rest to standard error."""
    from carrywise.adapters.venues.catalogue import Outage
    from carrywise.adapters.venues.connection import wall_clock
    from carrywise.paper.live.webhook import webhook
    from carrywise.paper.notices import Notice

    with ExitStack() as stack:
        post = stack.enter_context(webhook(address, journal.name, warn)) if address else None

        begun = False

        def tell(notice: Notice) -> None:
            nonlocal begun
            begun = begun or notice.kind in ("bar", "trade", "started")
            if post:
                post(notice)
            routine = notice.kind in ("bar", "trade") and not json
            print(notice, file=sys.stdout if routine else sys.stderr, flush=True)

        try:
            yield tell
        except Exception as error:
            # The user has seen a slip in the command, and an outage has been posted already.
            slip = isinstance(error, InputError) and not begun
            if post and not (slip or isinstance(error, Outage)):
                # Another library's words might quote a secret.
                why = error if isinstance(error, CarrywiseError) else type(error).__name__
                post(Notice(wall_clock(), "error", f"the loop has stopped. {why}"))
            raise
