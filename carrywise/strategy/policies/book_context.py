"""What a strategy knows beside a book: the account, the caps, and each market's own context."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from carrywise.data.book import Book, Group, Member, as_market, book_of_one, by_market
from carrywise.errors import InputError
from carrywise.strategy.account import Account, as_account
from carrywise.strategy.estimation.schedule import FIT_WINDOW, Memo
from carrywise.strategy.policies.context import Context, capital_at, trading_context, trading_span
from carrywise.tables import percent
from carrywise.units import DAY, Floats, Ints, When, show_time

# A market that is listed during a run waits this long, so that its impact can be estimated.
WARM_UP = 7 * DAY
# These describe one market, so one file cannot serve a book.
_OWN_SERIES = ("open_interest", "depth", "peg")


@dataclass(frozen=True, eq=False)
class BookContext:
    """The circumstances of a run on a book, as `Context` is for a market.

    `account` holds what the markets share, and `accounts` each market's own. Bands are wanted for
    `book[first:]`. `memos` holds each market's fits by its name, and the book's own under None.
    """

    book: Book
    account: Account
    start: int
    first: int
    memos: dict[str | None, Memo] = field(default_factory=dict)
    sweeping: bool = False

    @property
    def market(self) -> Book:
        """The book, for code that takes either kind of context."""
        return self.book

    @property
    def notional(self) -> float:
        """The money that the whole exposure limit stands for at the start."""
        return self.account.capital * self.account.limit

    def capital_at(self, times: Ints) -> Floats:
        """The starting capital plus the flows that have landed by each time."""
        return capital_at(self.account, self.start, times)

    @cached_property
    def accounts(self) -> list[Account]:
        """Each market's terms: its own keys, then the account's, then the market's defaults."""
        return [given.on(m.market) for given, m in zip(self._given, self.book.members, strict=True)]

    @cached_property
    def _given(self) -> list[Account]:
        """The same before the defaults. A coin has one spot fee: the first that is given for it."""
        members, given = self.book.members, []
        for member in members:
            coin = [each for each in members if each.coin == member.coin]
            lead = next((each for each in coin if "spot_fee" in each.settings), coin[0])
            account = self.account.for_member(self.book, member)
            if lead is not member:
                fee = self.account.for_member(self.book, lead).on(lead.market).spot_fee
                account = account.model_copy(update={"spot_fee": fee})
            given.append(account)
        return given

    @cached_property
    def contexts(self) -> list[Context | None]:
        """Each market's context, on the whole capital. None if it has no bar to trade."""
        return list(map(self._context, self.book.members, self.accounts))

    def span(self, market: int) -> slice:
        """The rows of `book[first:]` in which a market can be traded."""
        own = self.contexts[market]
        if own is None:
            return slice(0, 0)
        since = self.book.row(own.market.time[own.first]) - self.first
        return slice(since, since + len(own.market) - own.first)

    @cached_property
    def listed(self) -> Any:
        """By row of `book[first:]` and by market, whether it is within its `span`."""
        listed = np.zeros((len(self.book) - self.first, len(self.contexts)), dtype=np.bool_)
        for market in range(len(self.contexts)):
            listed[self.span(market), market] = True
        return listed

    @cached_property
    def groups(self) -> Ints:
        """For markets, venues, coins and the whole book in turn, each market's group, from 0."""
        members = self.book.members
        levels: list[list[Hashable]] = [
            [member.name for member in members],
            [member.venue for member in members],
            [member.coin for member in members],
            [None] * len(members),
        ]
        return np.array([[list(dict.fromkeys(keys)).index(k) for k in keys] for keys in levels])

    @cached_property
    def caps(self) -> Floats:
        """For the same four levels, each group's cap as a share of the limit. None is 1."""
        book, groups = self.book, self.groups
        caps, usual = np.ones(groups.shape), self.account.max_share if groups.shape[1] > 1 else 1
        for index, member in enumerate(book.members):
            venue, coin = _groups_of(book, member)
            own = usual if member.max_share is None else member.max_share
            for level, cap in enumerate((own, venue.max_share, coin.max_share)):
                caps[level, groups[level, index]] = 1.0 if cap is None else cap
        return caps

    def assumptions(self) -> list[str]:
        """What a result on this book rests on, impact and crowding apart."""
        book, given = self.book, self._given
        if len(given) == 1:
            return given[0].assumptions(book.members[0].market)
        shared, capital, delay, margin = self.account.shared_assumptions()
        own = [
            (
                member.name,
                [
                    *account.market_assumptions(member.market, "the market's own `staking`"),
                    account.maintenance_assumption(member.market),
                    *(note for note in account.shared_assumptions()[0] if note not in shared),
                ],
            )
            for member, account in zip(book.members, given, strict=True)
        ]
        late = [
            f"{member.name} is traded from {show_time(context.start)}."
            for member, context in zip(book.members, self.contexts, strict=True)
            if context and context.start > self.start
        ]
        netting = (
            "A coin has one spot price and one holding, so moving a hedge between venues costs "
            f"only the two perp trades. {self._describe_caps()}"
        )
        return [
            *capital,
            f"{delay} {margin}",
            netting,
            *by_market(own),
            *shared,
            *book.notes,
            *late,
        ]

    def warnings(self) -> list[str]:
        """What is doubtful in the data and the terms."""
        book, end = self.book, int(self.book.time[-1])
        terms, found = [], book[book.row(self.start - FIT_WINDOW) :].warnings()
        for member, own in zip(book.members, self.contexts, strict=True):
            if own is None:
                found.append(
                    f"{member.name} has no bars to trade in this period, so it stays flat."
                )
                continue
            last = int(own.market.time[-1])
            terms.append((member.name, own.account.market_warnings(own.start, last)))
            if member.settings.get("spot_fee", own.account.spot_fee) != own.account.spot_fee:
                found.append(
                    f"The `spot_fee` of {member.name} is not used. A coin has one spot holding, "
                    f"and {member.coin} pays the first fee that is given for it."
                )
            if last < end:
                found.append(
                    f"{member.name} ends on {show_time(last)}, before the book does. Its position "
                    "is closed in that bar, at prices that a delisting might not have given."
                )
        return [*found, *by_market(terms), *self.account.flow_warnings(self.start, end)]

    def _describe_caps(self) -> str:
        caps = [f"each market at {percent(self.account.max_share, 0)}"]
        named: list[tuple[str, Any]] = [(member.name, member) for member in self.book.members]
        for name, each in (*named, *self.book.venues.items(), *self.book.coins.items()):
            if each.max_share is not None:
                caps.append(f"{name} at {percent(each.max_share, 0)}")
        return f"Purchases are capped, in shares of the limit: {', '.join(caps)}."

    def _context(self, member: Member, account: Account) -> Context | None:
        market = member.market
        if not len(market):
            return None
        start = max(self.start, int(market.time[0]))
        estimated = isinstance(account.impact, str) and account.impact != "none"
        if start > self.start and estimated and market.perp_volume is not None:
            start += -(-WARM_UP // market.interval) * market.interval
        first = market.row(max(start, self.book.time[self.first]))
        if first == len(market):
            return None
        memo = self.memos.setdefault(member.name, {})
        return Context(market, account, start, first, memo, None, self.sweeping, 1.0, self.start)


AnyContext = Context | BookContext


def _groups_of(book: Book, member: Member) -> tuple[Group, Group]:
    return book.venues.get(member.venue, Group()), book.coins.get(member.coin, Group())


def as_book_context(context: AnyContext) -> BookContext:
    """A market's context as that of a book of one, with the same fits."""
    if isinstance(context, BookContext):
        return context
    book = book_of_one(context.market)
    memos: dict[str | None, Memo] = {book.name: context.memo}
    return BookContext(book, context.account, context.start, context.first, memos, context.sweeping)


def book_context(
    book: Book, account: Account | None = None, start: When | None = None, end: When | None = None
) -> tuple[BookContext, list[str]]:
    """The context for trading a book from `start` to `end`, and the warnings that bear on it."""
    book, first, account, warnings = trading_span(book, as_account(account), start, end)
    for name in _OWN_SERIES:
        many = {member.coin if name == "peg" else member.name for member in book.members}
        if getattr(account, name) is not None and len(many) > 1:
            raise InputError(
                f"--{name.replace('_', '-')} describes one market, and the book has several. Set "
                f"`{name}` under each [[market]] of the book's file instead."
            )
    context = BookContext(book, account, int(book.time[first]), first)
    return context, warnings + context.warnings()


def open_context(
    source: Any, account: Account | None = None, start: When | None = None, end: When | None = None
) -> tuple[AnyContext, list[str]]:
    """The context for trading whatever `load_market` takes, and the warnings that bear on it."""
    market = as_market(source, start, end)
    if isinstance(market, Book):
        return book_context(market, account, start, end)
    return trading_context(market, account, start, end)


def thin_history(context: AnyContext, strategy: str) -> list[str]:
    """A warning, if a strategy's first fit has little to go on."""
    history = context.start - int(context.market.time[0])
    if history >= 90 * DAY:
        return []
    return [
        f"{strategy}'s first fit rests on {history / DAY:.0f} days of history, so it is rough. "
        "Set a later --start, or give more history."
    ]


def with_account(context: AnyContext, account: Account) -> AnyContext:
    """The same bars and the same fits, for another account."""
    account = account.starting(context.start)
    if isinstance(context, BookContext):
        return replace(context, account=account)
    return replace(context, account=account.on(context.market))


def assumptions_of(context: AnyContext, given: Account | None) -> list[str]:
    """What a run rests on, impact and crowding apart. `given` is the account as asked for."""
    if isinstance(context, BookContext):
        return context.assumptions()
    return as_account(given).starting(context.start).assumptions(context.market)
