"""What a strategy would do at the latest bar, and why."""

from typing import Any

from carrywise.backtests.historical.explain.book import BookExplanation, explain_book
from carrywise.backtests.historical.explain.market import Explanation, Trade, explain_market
from carrywise.backtests.historical.explain.positions import read_positions
from carrywise.data.book import Book, as_market, book_of_one
from carrywise.errors import public
from carrywise.strategy.account import Account, as_account
from carrywise.strategy.policies.allocation import allocates
from carrywise.strategy.policies.registry import DEFAULT, StrategyLike, as_strategy
from carrywise.units import When, parse_time

__all__ = ["BookExplanation", "Explanation", "Trade", "explain"]


@public
def explain(
    market: Any,
    strategy: StrategyLike = DEFAULT,
    account: Account | None = None,
    *,
    position: Any = 0.0,
    start: When | None = None,
    end: When | None = None,
) -> Any:
    """What to hold at the last bar, the trades that lead there, and when they pay for themselves.

    Parameters
    ----------
    market : Market, Book, or anything that `load_market` takes
        Its bars are history, to fit on.
    strategy : name, class or instance
        By default `banded`.
    account : Account, optional
        Its `capital` is today's equity, of both legs together.
    position : float, mapping or path
        Coins held and hedged. On a book, coins by market's name, or a file of them such as a
        backtest's `positions.csv`. A market that is left out is flat.
    start : time, optional
        Keep to the refits, and add the flows, of a run begun then. By default it is fitted afresh.
    end : time, optional
        The close of the bar to explain, in UTC. By default the last.

    Returns
    -------
    Explanation or BookExplanation
        For a market, its band, `trade`, `payback_days` and `break_even_hazard`. For a book,
        `markets`, ranked by forecast carry, and `trades`.
    """
    chosen, terms = as_strategy(strategy), as_account(account)
    bars = as_market(market, start, end).between(None, end)
    since = now = int(bars.time[-1])
    if start is not None:
        since = int(bars.between(parse_time(start, "--start")).time[0])
    book = bars if isinstance(bars, Book) else book_of_one(bars)
    coins = read_positions(position, book.names, now)
    if book is bars or allocates(chosen, 1):
        return explain_book(book, chosen, terms, coins, since, end)
    return explain_market(bars, chosen, terms, float(coins[0]), since, end)
