"""What a strategy knows beside the market: the account, the refit schedule and the costs."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from carrywise.data.market import Bars, Market
from carrywise.errors import InputError, public
from carrywise.strategy.account import Account, as_account
from carrywise.strategy.costs import Costs
from carrywise.strategy.estimation.crowding import (
    known_open_interest,
    open_interest_at,
    recorded_open_interest,
)
from carrywise.strategy.estimation.impact import with_impact
from carrywise.strategy.estimation.schedule import FIT_WINDOW, REFIT_EVERY, Memo, Refit
from carrywise.units import DAY, Floats, Ints, When, parse_time, show_duration, show_time

B = TypeVar("B", bound=Bars)


@public
@dataclass(frozen=True, eq=False)
class Context:
    """The circumstances of a run.

    Parameters
    ----------
    market : Market
        History and traded bars together.
    account : Account
        With the market's defaults filled in.
    start : int
        The close of the first traded bar, in UTC milliseconds. Refits are counted from it.
    first : int
        Bands are wanted for `market[first:]`. Earlier rows are history.
    memo : dict
        Fits by their date. Runs on the same data may share it.
    owner : hashable
        The strategy whose fits `Refit.remember` keeps.
    sweeping : bool
        Whether that strategy's runs with other settings share them.
    share : float
        The part of a book's exposure limit that this market's band stands for.
    opened : int, optional
        When the account had its `capital`, in UTC milliseconds, if that was before `start`.
    """

    market: Market
    account: Account
    start: int
    first: int
    memo: Memo = field(default_factory=dict)
    owner: Hashable = None
    sweeping: bool = False
    share: float = 1.0
    opened: int | None = None

    @cached_property
    def refits(self) -> list[Refit]:
        """The refits that between them cover `market[first:]`, in order."""
        market = self.market
        since = int(market.time[self.first])
        dates = range(since - (since - self.start) % REFIT_EVERY, market.time[-1] + 1, REFIT_EVERY)
        return [
            Refit(
                date,
                slice(max(market.row(date), self.first), market.row(date + REFIT_EVERY)),
                market,
                self.memo.setdefault(date, {}),
                self.owner,
            )
            for date in dates
        ]

    @property
    def notional(self) -> float:
        """The money that a whole share of the exposure limit stands for at the start."""
        return self.account.capital * self.account.limit * self.share

    def capital_at(self, times: Ints) -> Floats:
        """The starting capital plus the flows that have landed by each time."""
        return capital_at(self.account, self.start if self.opened is None else self.opened, times)

    def notional_at(self, refit: Refit) -> float:
        """As `notional`, with the flows up to a refit."""
        if self.account.flows is None:
            return self.notional
        return float(self.capital_at(np.array([refit.time]))[0]) * self.account.limit * self.share

    @cached_property
    def open_interest(self) -> Floats:
        """Coins, one side, as known at each bar of `market[first:]`. Infinite where unknown."""
        known = known_open_interest(self.account, self.market, self.market.time[self.first :])
        parts = np.split(known, [refit.rows.start - self.first for refit in self.refits[1:]])
        return np.concatenate(list(map(open_interest_at, parts, self.refits)))

    def costs(self, refit: Refit) -> Costs:
        """What the account charges while this refit is in force."""
        account = self.account
        costs = Costs(account.spot_fee or 0.0, account.perp_fee or 0.0)
        if account.crowding_rate:
            record = recorded_open_interest(account, self.market)
            key = ("open interest", record)
            money = refit.shared(key, lambda: self._money_open(refit))
            costs = costs._replace(crowding=account.crowding_rate / money)
        return costs if account.impact == "none" else with_impact(costs, account, refit)

    def _money_open(self, refit: Refit) -> float:
        if not len(refit.history):
            return math.inf
        known = known_open_interest(self.account, self.market, np.array([refit.time]))
        return float(open_interest_at(known, refit)[0] * refit.history.spot[-1])


def capital_at(account: Account, start: int, times: Ints) -> Floats:
    """An account's capital at `start`, plus its flows since. Never less than a trace of it."""
    if account.flows is None:
        return np.full(len(times), account.capital)
    levels = account.flows.level(np.maximum(np.append(times, start), start))
    return np.maximum(account.capital + (levels[:-1] - levels[-1]), 1e-6 * account.capital)


def staking_spread(context: Context, refit: Refit) -> float:
    """Staking less the cost of cash and the expected loss to default, a year, at a refit."""
    account, now = context.account, np.array([refit.time])
    staking, hurdle = float(account.staking_at(now)[0]), float(account.hurdle_at(now)[0])
    if math.isnan(staking - hurdle):
        kind = "staking" if math.isnan(staking) else "cash"
        raise InputError(
            f"No {kind} rate is known on {show_time(refit.time)}. Set a later --start."
        )
    return staking - hurdle - account.expected_loss


def history_of(context: Any) -> dict[str, Any] | None:
    """What identifies the bars before trading, on which the first fits rest."""
    return context.market[: context.first].to_dict() if context.first else None


def trading_context(
    market: Market,
    account: Account | None = None,
    start: When | None = None,
    end: When | None = None,
) -> tuple[Context, list[str]]:
    """The context for trading from `start` to `end`, and the warnings that bear on it."""
    market, first, account, warnings = trading_span(market, as_account(account), start, end)
    context = Context(market, account.on(market), int(market.time[first]), first)
    warnings += market[market.row(context.start - FIT_WINDOW) :].warnings()
    return context, warnings + context.account.warnings(context.start, int(market.time[-1]))


def trading_span(
    whole: B, account: Account, start: When | None, end: When | None
) -> tuple[B, int, Account, list[str]]:
    """The bars up to `end`, the first that is traded, the account then, and any warnings."""
    warnings = []
    market = whole.between(None, end)
    span = int(market.time[-1] - market.time[0])
    if start is not None:
        since = parse_time(start, "--start")
        if since < market.time[0] - market.interval:
            warnings.append(f"The market begins after --start, on {show_time(market.time[0])}.")
    elif span >= 1.5 * FIT_WINDOW:
        since = int(market.time[0]) + FIT_WINDOW
    else:
        since = int(market.time[len(market) // 3])
        warnings.append(
            f"The market is short, so trading starts a third of the way in, on {show_time(since)}, "
            "with less than a year to fit on. Set --start to choose another date."
        )
    first = market.row(since)
    if len(market) - first < 2:
        raise InputError(
            f"There are too few bars to trade from {show_time(since)} to "
            f"{show_time(market.time[-1])}. Set --start before --end, within {whole.describe()}."
        )
    opening = account.starting(int(market.time[first]))
    if account.sets("capital") and not math.isclose(opening.capital, account.capital):
        warnings.append(
            f"--capital is not used, as the supply at the start, {opening.capital:,.0f}, sets it."
        )
    if (length := int(market.time[-1] - market.time[first])) < 90 * DAY:
        traded = show_duration(length if length < 3 * DAY else round(length / DAY) * DAY)
        warnings.append(f"Only {traded} is traded, so figures a year say little.")
    if account.delay >= len(market) - first - 1:
        warnings.append(
            f"--delay is {account.delay:,} bars, and only {len(market) - first:,} are traded. No "
            "order fills before the last bar, so nothing is traded. Lower --delay."
        )
    return market, first, opening, warnings
