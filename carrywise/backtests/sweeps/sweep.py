"""Run a strategy over a grid of settings, on one market or several."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carrywise.backtests.engine.ledger import trade_plan
from carrywise.backtests.parallel import Progress, run_chunks
from carrywise.backtests.stats.overfitting import assess
from carrywise.backtests.sweeps.batch import FIGURES, Batch, is_bulk, run_batch, with_account
from carrywise.backtests.sweeps.grid import Grid, make_grid
from carrywise.backtests.sweeps.result import Best, Sweep
from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import make_plan
from carrywise.strategy.policies.baselines import Hold
from carrywise.strategy.policies.context import Context, trading_context
from carrywise.strategy.policies.impact_report import describe_impact
from carrywise.strategy.policies.registry import StrategyLike, as_strategy
from carrywise.tables import write_csv
from carrywise.units import When

MOST_LEDGERS = 1000
# Runs in a chunk, and the bars that they may come to in all, which bounds its memory.
_BULK, _EACH, _WITH_LEDGERS = (512, 20_000_000), (16, 1_000_000), (2, 100_000)
_MOST_FITS = 128  # remembered for one refit date


class _Job(NamedTuple):
    contexts: list[Context]  # one a market
    grid: Grid
    ledgers: bool


class _Chunk(NamedTuple):
    market: int
    places: range  # in the grid's working order


_Part = tuple[Batch, list[pd.DataFrame]]  # a chunk's runs, and their ledgers if wanted


def sweep(
    markets: Market | Iterable[Market],
    strategy: StrategyLike,
    grid: Mapping[str, Any],
    account: Account | None = None,
    *,
    start: When | None = None,
    end: When | None = None,
    ledgers: str | Path | None = None,
    threads: int | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Sweep:
    """Backtest every combination of the grid's values, and test the best run for overfitting.

    `grid` maps any setting of the strategy or the account to its values, or to a text such as
    "0:0.1:11". `ledgers` is a folder for each run's ledger. The work runs on `threads`, or on
    the cluster of a Dask `client`. After Ctrl-C the result holds the runs that finished.
    """
    markets = [markets] if isinstance(markets, Market | str) else list(markets)
    if not markets or not all(isinstance(market, Market) for market in markets):
        raise InputError("Give a Market, or a list of them. Read each with load_market.")
    strategy, account = as_strategy(strategy), account or Account()
    points = make_grid(grid, strategy, account, len(markets))
    if ledgers is not None:
        check_ledgers(len(points) * len(markets))
    opened = [trading_context(market, points.accounts[0], start, end) for market in markets]
    job = _Job([context for context, _ in opened], points, ledgers is not None)
    if not is_bulk(strategy):
        for context in job.contexts:
            # The fits that runs share are made here, once, and go to every thread and worker.
            run_batch(context, [points.at(0)])

    parts: dict[int, list[Batch]] = {}
    planned = len(points) * len(markets)
    report = progress or (lambda *_: None)

    def keep(chunk: _Chunk, part: _Part) -> None:
        (batch, frames), offset = part, chunk.market * len(points)
        for place, ledger in zip(chunk.places, frames, strict=False):
            write_csv(ledger, Path(ledgers or "", f"{offset + points.numbers[place]}.csv"))
        parts.setdefault(chunk.market, []).append(batch)
        report("Runs", offset + chunk.places.stop, planned)

    report("Runs", 0, planned)
    run_chunks(_work, job, _chunks(job), keep, threads=threads, client=client)

    tables, bests, assumptions, warnings = [], [], [], []
    for index, finished in parts.items():
        context, name = job.contexts[index], _label(markets, index)
        table, best, assumed, doubts = _conclude(context, points, finished, name, index)
        tables.append(table)
        bests.append(best)
        assumptions.append(assumed)
        warnings.append([*opened[index][1], *doubts])
    return Sweep(
        markets=tuple(context.market[context.first :] for context in job.contexts),
        strategy=strategy,
        account=account,
        grid=points.values,
        table=pd.concat(tables).sort_values("run", ignore_index=True),
        best=tuple(bests),
        planned=planned,
        assumptions=_merge(assumptions, bests),
        warnings=_merge(warnings, bests),
    )


def check_ledgers(runs: int) -> None:
    """Refuse to fill a disk: a ledger of four years' hours takes about 10 MB."""
    if runs > MOST_LEDGERS:
        raise InputError(
            f"--ledgers writes at most {MOST_LEDGERS:,} ledgers, and the grid asks for {runs:,}. "
            "Narrow the grid, or backtest the runs that matter."
        )


def _chunks(job: _Job) -> Iterable[_Chunk]:
    places = range(len(job.grid))
    bulk = is_bulk(job.grid.strategies[0])
    runs, bars = _WITH_LEDGERS if job.ledgers else _BULK if bulk else _EACH
    for index, context in enumerate(job.contexts):
        size = max(min(runs, bars // (len(context.market) - context.first)), 1)
        yield from (_Chunk(index, places[first : first + size]) for first in places[::size])


def _work(job: _Job, chunk: _Chunk) -> _Part:
    context = job.contexts[chunk.market]
    # A strategy may remember something for each of its settings, which no other run will use.
    if len(context.memo.get(context.start, ())) > _MOST_FITS:
        context = job.contexts[chunk.market] = replace(context, memo={})
    runs = list(map(job.grid.at, chunk.places))
    batch, ledgers = run_batch(context, runs), []
    for strategy, account in runs if job.ledgers else ():
        own = with_account(context, account)
        ledgers.append(trade_plan(make_plan(strategy, own), own))
    return batch, ledgers


def _conclude(
    base: Context, grid: Grid, parts: Sequence[Batch], name: str, index: int
) -> tuple[pd.DataFrame, Best, list[str], list[str]]:
    """One market's table, its best run, and that run's assumptions and the warnings."""
    figures = dict(zip(FIGURES, np.concatenate([p.figures for p in parts]).T, strict=True))
    figures["liquidations"] = figures["liquidations"].astype(np.int64)
    sharpe = figures["sharpe"]
    places = np.arange(len(sharpe))
    numbers, settings = index * len(grid) + grid.numbers[places], grid.columns(places)
    columns = {Sweep.column(key): values for key, values in settings.items()}
    table = pd.DataFrame({"run": numbers, "market": name, **columns, **figures})

    traded = figures["turnover"] != 0
    ranked = np.where(traded & np.isfinite(sharpe), sharpe, -np.inf)
    place = int(min(np.flatnonzero(ranked == ranked.max()), key=lambda tied: numbers[tied]))
    strategy, account = grid.at(place)
    pair = run_batch(base, [(strategy, account), (Hold(), account)])
    blocks = np.concatenate([part.blocks for part in parts])
    best = Best(
        market=name,
        run=int(numbers[place]) if np.isfinite(ranked[place]) else None,
        hold=dict(zip(FIGURES, pair.figures[1].tolist(), strict=True)),
        overfitting=assess(pair.first_daily, sharpe[traded], blocks[traded]),
    )
    impact, doubts = describe_impact(with_account(base, account))
    end = int(base.market.time[-1])
    doubts += [w for each in grid.accounts for w in each.warnings(base.start, end)]
    # Each run may word a warning with its own figures, so give the best run's and a few more.
    others = list(dict.fromkeys(w for part in parts for w in part.warnings))
    doubts += [*pair.warnings, *others[:5]]
    return table, best, [*account.assumptions(base.market), *impact], doubts


def _label(markets: Sequence[Market], index: int) -> str:
    name = markets[index].name
    return name if sum(m.name == name for m in markets) == 1 else f"{name} ({index + 1})"


def _merge(lines: Sequence[Sequence[str]], bests: Sequence[Best]) -> tuple[str, ...]:
    """Each market's lines, naming the market on those that do not hold for all."""
    return tuple(
        dict.fromkeys(
            line if all(line in other for other in lines) else f"{best.market}: {line}"
            for own, best in zip(lines, bests, strict=True)
            for line in own
        )
    )
