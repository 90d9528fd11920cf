"""What a strategy would do on a book at the latest bar: the markets ranked, and the trades."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from carrywise.backtests.engine.book.inputs import make_book_arrays
from carrywise.backtests.historical.explain.market import STALE, break_even_hazard, too_old
from carrywise.backtests.historical.explain.trades import BookTrade, follow, list_trades
from carrywise.data.book import Book
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.policies.allocation import (
    Allocation,
    Holdings,
    ask,
    carry_by_market,
    make_allocation,
)
from carrywise.strategy.policies.base import Strategy, settings_of
from carrywise.strategy.policies.book_context import BookContext, book_context
from carrywise.strategy.policies.impact_report import describe_impact, impact_report
from carrywise.tables import Result, Summary, Table, number, percent, show_coins
from carrywise.units import DAY, YEAR, Floats, When, iso, show_time

_RECENT_DAYS = 30  # of carry, by which the markets are ranked if the strategy has no view


@dataclass(frozen=True)
class Ranked:
    """One market of a book. Positions are in coins, and shares are of the exposure limit."""

    name: str
    venue: str
    coin: str
    tradable: bool
    carry: float | None  # a year over cash
    position: float
    target: float
    next_bar: float  # the part of the trade that the pace allows in one bar. A sale is negative
    share: float
    target_share: float
    half_life_days: float  # to cover half the way to the target
    loss: float  # the share of the notional that a default is taken to lose
    break_even_hazard: float | None  # defaults a year
    signals: Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class BookExplanation(Result):
    """A strategy's answer at one close: `markets`, the best carry first, and `trades`."""

    market: Book
    account: Account
    strategy: Strategy
    equity: float
    markets: tuple[Ranked, ...]
    trades: tuple[BookTrade, ...]
    impact: Mapping[str, Any]
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def cost(self) -> float:
        """The fees and impact of all the trades, in money."""
        return sum((trade.cost for trade in self.trades), 0.0)

    @property
    def gain(self) -> float:
        """What they add to the carry, in money a year."""
        return sum((trade.gain or 0.0 for trade in self.trades), 0.0)

    @property
    def payback_days(self) -> float | None:
        """How long that takes to earn back their cost. None if never."""
        return max(self.cost, 0.0) / self.gain * YEAR / DAY if self.gain > 0 else None

    def to_dict(self) -> dict[str, Any]:
        return {
            "market": self.market.to_dict(),
            "account": self.account.to_dict(),
            "strategy": self.strategy.name,
            "settings": settings_of(self.strategy),
            "time": iso(self.market.time[-1]),
            "impact": self.impact,
            "equity": self.equity,
            "markets": [asdict(each) for each in self.markets],
            "trades": [asdict(each) for each in self.trades],
            "cost": self.cost,
            "gain": self.gain,
            "payback_days": self.payback_days,
            "assumptions": self.assumptions,
            "warnings": self.warnings,
        }

    def summary(self) -> Summary:
        ranking = Table(
            f"Markets at the close of {show_time(self.market.time[-1])} UTC, the best first",
            ["Market", "Carry", "Coins held", "Share", "Target", "Share", "Hazard", "Loss"],
            [
                [
                    each.name + ("" if each.tradable else " (not trading)"),
                    percent(each.carry),
                    *(show_coins(each.position), percent(each.share, 0)),
                    *(show_coins(each.target), percent(each.target_share, 0)),
                    *(number(each.break_even_hazard, ".3f"), percent(each.loss, 0)),
                ]
                for each in self.markets
            ],
            "Carry is a year over cash, before costs. Shares are of the exposure limit. Hazard is "
            "the defaults a year at which a position stops paying, if each costs it that loss.",
        )
        trades = Table(
            "Trades",
            ["Trade", "Notional", "Fees", "Impact", "Gain a year", "Days to earn back"],
            [
                [
                    _in_words(each),
                    *(number(x, ",.0f") for x in (each.notional, each.fees, each.slippage)),
                    number(each.gain, ",.0f"),
                    "never" if (each.gain or 1) < 0 else number(each.payback_days, ",.1f"),
                ]
                for each in self.trades
            ],
            "To buy is to buy spot and short as much of the perp. A move trades only the two "
            "perps. Undoing a trade costs about as much again.",
        )
        title = f"{self.strategy.name} on {self.market.describe()}"
        tables = [ranking, trades] if self.trades else [ranking]
        return Summary(title, self._advice(), tables, self.assumptions, self.warnings)

    def _advice(self) -> list[str]:
        held = sum(each.share for each in self.markets)
        if not self.trades:
            return [f"No trade: {'each position is within its band' if held else 'it stays flat'}."]
        count, after = len(self.trades), sum(each.target_share for each in self.markets)
        # What passes a cap is cut at once, whatever the pace.
        paced = [
            each.half_life_days * 24
            for each in self.markets
            if abs(each.next_bar) < 0.99 * abs(each.target - each.position)
        ]
        hours = max(filter(math.isfinite, paced), default=0.0)
        speed = f"covering half of what is left every {hours:,.1f} hours" if hours else "at once"
        lines = [
            f"Make {count} trade{'s' * (count > 1)}, {speed}. The book goes from "
            f"{percent(held, 0)} to {percent(after, 0)} of its limit, for {self.cost:,.0f}."
        ]
        if self.payback_days is not None:
            lines.append(
                f"If the carry lasts, that adds {self.gain:,.0f} a year, and is earned back in "
                f"{self.payback_days:,.1f} days."
            )
        if any(each.payback_days is None for each in self.trades):
            lines.append(
                "A trade that carry never earns back is there for another reason, such as a cap, "
                "room below the limit, cash for redemptions or the strategy's own rule."
            )
        if held > 1:
            lines.append(
                f"The book is {percent(held - 1, 1)} over its limit. That must go at once."
            )
        return lines


def _in_words(trade: BookTrade) -> str:
    sold = f"{show_coins(trade.coins_sold)} in {trade.source}"
    bought = f"{show_coins(trade.coins_bought)} in {trade.destination}"
    return {
        "buy": f"Buy {bought}",
        "sell": f"Sell {sold}",
        "move": f"Move {show_coins(trade.coins_sold)} from {trade.source} to {trade.destination}",
        "switch": f"Sell {sold}, buy {bought}",
    }[trade.kind]


def explain_book(
    book: Book, chosen: Strategy, terms: Account, coins: Floats, since: int, end: When | None
) -> BookExplanation:
    """The trades at the last bar from `coins` in each market, for a run begun at `since`."""
    last = len(book) - 1
    checked, _ = book_context(book, terms, min(since, int(book.time[last - 1])))
    context = replace(checked, account=terms.starting(since), start=since, first=last)
    account, arrays = context.account, make_book_arrays(context, close="none")
    now, equity = arrays.bars[-1], float(context.capital_at(book.time[-1:])[0])
    per_coin = np.maximum(now["spot"], now["token"]) / (equity * account.limit)
    _check(coins, coins * now["token"], equity, context)

    allocation = make_allocation(chosen, context)
    held = Holdings(coins * per_coin, coins.copy(), equity, ~now["stale"])
    said = ask(allocation, context, last, last + 1, held)
    arrays = arrays._replace(rules=arrays.rules._replace(paired=allocation.joint))
    route, carry = follow(said, arrays, context, equity, coins), _carry(allocation, context)
    gross = carry
    if any(own.expected_loss for own in context.accounts):  # some strategies' carry is net of it
        safe = _without_defaults(context)
        gross = _carry(make_allocation(chosen, safe), safe)
    with np.errstate(divide="ignore"):
        half_lives = np.broadcast_to(math.log(2) / said.pace[0] * YEAR / DAY, len(coins))

    def ranked(index: int) -> Ranked:
        member, loss = book.members[index], _loss(context, index)
        return Ranked(
            *(member.name, member.venue, member.coin),
            tradable=bool(held.tradable[index]),
            carry=float(carry[index]) if np.isfinite(carry[index]) else None,
            position=float(coins[index]),
            target=float(route.target[index]),
            next_bar=float(route.next_bar[index] - coins[index]),
            share=float(held.shares[index]),
            target_share=float(route.target[index] * per_coin[index]),
            half_life_days=float(half_lives[index]),
            loss=loss,
            break_even_hazard=break_even_hazard(float(gross[index]), loss),
            signals={name: float(each[0, index]) for name, each in allocation.signals.items()},
        )

    impact, doubts = describe_impact(context)
    recent = (
        f"{chosen.name} has no signal named carry, so it is the last {_RECENT_DAYS} days' mean."
    )
    stale = [
        f"The last bar of {name} is {STALE}"
        for name, own, fresh in zip(book.names, context.contexts, held.tradable, strict=True)
        if own and not fresh
    ]
    return BookExplanation(
        book,
        account,
        chosen,
        equity,
        tuple(map(ranked, np.argsort(-carry, kind="stable"))),
        tuple(list_trades(route, arrays, context, equity, coins, carry)),
        impact_report(context),
        (*[recent] * ("carry" not in allocation.signals), *context.assumptions(), *impact),
        (*too_old(book, end), *stale, *context.warnings(), *allocation.warnings, *doubts),
    )


def _check(coins: Floats, worth: Floats, equity: float, context: BookContext) -> None:
    for member, own, held in zip(context.book.members, context.contexts, coins, strict=True):
        if not 0 <= held < math.inf:
            raise InputError(
                f"--position gives {held:g} for {member.name}. Give the coins held and hedged, "
                "from zero up."
            )
        if held and own is None:
            time = member.market.time
            ended = len(time) and time[-1] < context.book.time[-1]
            remedy = f"Set --end to {iso(time[-1])}, or give it" if ended else "Give it"
            raise InputError(
                f"--position holds {member.name}, which cannot be traded on "
                f"{show_time(context.book.time[-1])}. {remedy} more bars."
            )
    if worth @ [1 + own.maintenance_margin for own in context.accounts] >= equity:
        raise InputError(
            f"--position is worth {worth.sum():,.0f}, which equity of {equity:,.0f} cannot hold. "
            "Give coins, not money, and set --capital to the equity of all legs together."
        )


def _carry(allocation: Allocation, context: BookContext) -> Floats:
    """By market, the strategy's own view or else recent carry. NaN where unknown."""
    carry = allocation.signals.get("carry")
    if carry is None:
        carry = carry_by_market(context, _RECENT_DAYS, context.book.time[-1:])
    return np.where(np.isfinite(carry[0]), carry[0], np.nan)


def _without_defaults(context: BookContext) -> BookContext:
    book = context.book
    venues, coins = (
        {name: replace(group, hazard=0.0) for name, group in groups.items()}
        for groups in (book.venues, book.coins)
    )
    safe = context.account.replace(hazard=0.0)
    return replace(context, book=replace(book, venues=venues, coins=coins), account=safe)


def _loss(context: BookContext, index: int) -> float:
    """The mean over a market's hazards. With none, the loss that its venue or coin is given."""
    book, account = context.book, context.accounts[index]
    member = book.members[index]
    groups = filter(None, (book.venues.get(member.venue), book.coins.get(member.coin)))
    given = [] if account.hazard else [group.loss for group in groups if group.loss < 1]
    return given[0] if given else account.loss
