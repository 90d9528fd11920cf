"""Run the loop through history, without waiting. Its ledger is the backtest's."""

from pathlib import Path

import numpy as np

from carrywise.data.market import BAR_FIELDS, Market
from carrywise.errors import InputError
from carrywise.paper.journal import database as journals
from carrywise.paper.notices import Listener, Notice
from carrywise.paper.setup import REPLAY, Setup
from carrywise.paper.stop import Stop
from carrywise.paper.trader import Trader
from carrywise.strategy.account import Account
from carrywise.strategy.policies.context import trading_context
from carrywise.strategy.policies.registry import DEFAULT, StrategyLike, as_strategy
from carrywise.units import When, parse_time, show_time


def replay(
    market: Market,
    path: str | Path,
    strategy: StrategyLike = DEFAULT,
    account: Account | None = None,
    *,
    start: When | None = None,
    end: When | None = None,
    position: float = 0.0,
    adopt: bool = False,
    tell: Listener = lambda notice: None,
    stop: Stop | None = None,
) -> None:
    """Book each bar from `start` to `end` that the journal at `path` does not have yet."""
    context, warnings = trading_context(market, account, start, end)
    market, stop = context.market, stop or Stop()
    until = None if end is None else parse_time(end, "--end")
    chosen = as_strategy(strategy)
    setup = Setup(REPLAY, market.interval, chosen, context.account, context.start, until, position)
    assumptions = (account or Account()).assumptions(market)
    with journals.locked(path) as path:
        if not journals.exists(path):
            with journals.creating(path) as journal:
                history = market[: context.first + 1]
                Trader(journal, setup, tell).begin(history, assumptions, warnings)
        with journals.reading(path) as journal:
            changes, now = setup.changes(journal, adopt), journal.progress()
            _require_same_data(journal.market(), market, path)
        last = market.row(now.time)
        if now.finished and not changes:
            tell(Notice(now.time, "finished", "this replay has ended, so nothing was changed"))
            return
        if last == len(market) - 1:
            raise InputError(
                f"{path} has booked every bar up to {show_time(now.time)}, so there is none left "
                "to trade with these settings. Give a later --end, or choose another --journal."
            )
        with journals.writing(path, durable=False) as journal:
            trader = Trader(journal, setup, tell)
            trader.adopt(market[: last + 1], changes, assumptions)
            for rows in range(last + 2, len(market) + 1):
                if stop.requested:
                    break
                trader.book(market[:rows], closing=rows == len(market))


def _require_same_data(seen: Market, market: Market, path: Path) -> None:
    """Refuse a market that is not, up to the last bar booked, the one that was replayed."""
    given = market[: len(seen)]
    if not np.array_equal(seen.time, given.time):
        problem = f"it has seen {seen.describe()}, and this is {market.describe()}"
    else:
        blank = np.full(len(seen), np.nan)
        for name in (*BAR_FIELDS, "funding"):
            was, now = (blank if (c := getattr(m, name)) is None else c for m in (seen, given))
            if (differs := ~np.isclose(was, now, 1e-12, 0, equal_nan=True)).any():
                row = differs.argmax()
                when = show_time(seen.time[row])
                problem = f"{name} at {when} was {was[row]:.12g}, and is now {now[row]:.12g}"
                break
        else:
            return
    raise InputError(
        f"The data has changed under {path}: {problem}. Give the data that it was run on, or "
        "choose another --journal."
    )
