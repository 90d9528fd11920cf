"""A run that is about to be shocked, and how to run it again. A market is a book of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from carrywise.backtests.engine.book.inputs import make_book_arrays
from carrywise.backtests.engine.book.ledger import Breakdown
from carrywise.backtests.engine.book.state import BookArrays
from carrywise.backtests.historical.runs import Run, run_strategy
from carrywise.backtests.risk.shocks import with_jump
from carrywise.data.book import Book, Member
from carrywise.data.series import Flows, Series
from carrywise.strategy.account import Account
from carrywise.strategy.policies.book_context import BookContext
from carrywise.units import DAY, Flags

# A change to the engine's arrays. The strategy learns of it only by its holdings.
Edit = Callable[[BookArrays], BookArrays]


@dataclass(frozen=True, eq=False)
class StressedRun:
    """An unshocked run, the row of its ledger in which a shock lands, and the markets it hits."""

    context: BookContext
    unshocked: Run
    row: int
    hit: Flags

    @property
    def book(self) -> Book:
        return self.context.book

    @property
    def bar(self) -> int:
        """The same row, in the book."""
        return self.context.first + self.row

    @property
    def time(self) -> int:
        return int(self.book.time[self.bar])

    @cached_property
    def staked(self) -> Flags:
        return staked_markets(self.context)

    @property
    def held(self) -> Any:
        """Each market's notional on the eve of the shock."""
        return markets_of(self.unshocked).notional[self.row - 1]

    def before(self, column: str) -> float:
        """A figure of the ledger on the eve of the shock."""
        return float(self.unshocked.ledger[column].iloc[self.row - 1])

    def rows_within(self, days: float) -> slice:
        """The ledger's rows from the shock until so many days after it, both included."""
        return slice(
            self.row, self.book.row(self.time + round(days * DAY) + 1) - self.context.first
        )

    def rerun(self, *edits: Edit, book: Book | None = None, flows: Flows | None = None) -> Run:
        """The run on a shocked `book` and `flows`, which the strategy sees as they unfold."""
        context = self.context if book is None else self._context_on(book)
        if flows is not None:
            ending = context.account.ending
            context = replace(context, account=context.account.replace(flows=flows, close=ending))
        arrays = make_book_arrays(context)
        for edit in edits:
            arrays = edit(arrays)
        return run_strategy(self.unshocked.strategy, context, arrays=arrays)

    def jump(
        self, jump: float, slide: float, *edits: Edit, book: Book | None = None, **more: Any
    ) -> Run:
        """The run in which prices jump, and then slide until a spot leg could be sold."""

        def halt(arrays: BookArrays) -> BookArrays:
            # Nothing is sold in the bar of the shock, even on an account with no delay.
            arrays.bars["stale"][self.row, self.hit] = True
            return arrays

        book = self.book if book is None else book
        jumped = with_jump(book, self.bar, self.context.account.delay, jump, slide)
        return self.rerun(halt, *edits, book=jumped, **more)

    def liquidates(self, run: Run) -> bool:
        """Whether a short is liquidated in the bar of the shock."""
        return bool(run.ledger["liquidated"].iloc[self.row])

    def _context_on(self, book: Book) -> BookContext:
        """Each market's fits from before the shock are kept, and all others are made afresh."""
        pairs = list(zip(self.book.members, book.members, strict=True))
        members = map(self._same_in_money, *zip(*pairs, strict=True), self.context.accounts)
        memos: Any = {
            name: {date: dict(fits) for date, fits in memo.items() if date < self.time}
            for name, memo in self.context.memos.items()
            if name is not None
        }
        return replace(self.context, book=replace(book, members=tuple(members)), memos=memos)

    def _same_in_money(self, old: Member, new: Member, account: Account) -> Member:
        """Depth and open interest are in coins, and a jump in the price must not change them."""
        if np.array_equal(old.market.spot, new.market.spot):
            return new

        def rescaled(coins: Series) -> Series:
            scale = np.interp(coins.time, new.market.time, old.market.spot / new.market.spot)
            return replace(coins, value=coins.value * np.where(coins.time < self.time, 1, scale))

        given = {name: getattr(account, name) for name in ("depth", "open_interest")}
        settings = {name: rescaled(coins) for name, coins in given.items() if coins is not None}
        own = new.market.open_interest
        market = new.market if own is None else replace(new.market, open_interest=rescaled(own))
        return replace(new, market=market, settings={**new.settings, **settings})


def staked_markets(context: BookContext) -> Flags:
    """Which markets hold a staked token: those with a staking yield, or with a peg."""
    return np.array([bool(each.staking) or each.peg is not None for each in context.accounts])


def markets_of(run: Run) -> Breakdown:
    """A run on a book, by market."""
    assert run.markets is not None
    return run.markets
