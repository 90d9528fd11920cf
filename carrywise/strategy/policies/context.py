"""What a strategy knows beside the market: the account, the refit schedule and the costs."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.costs import Costs
from carrywise.strategy.estimation.impact import with_impact
from carrywise.strategy.estimation.schedule import FIT_WINDOW, REFIT_EVERY, Memo, Refit
from carrywise.units import DAY, When, parse_time, show_duration, show_time


@dataclass(frozen=True, eq=False)
class Context:
    """The circumstances of a run.

    `start` is the close of the first traded bar, from which refits are counted. Bands are
    wanted for `market[first:]`; earlier rows are history. `memo` holds fits by their date, and
    runs on the same data may share it.
    """

    market: Market
    account: Account
    start: int
    first: int
    memo: Memo = field(default_factory=dict)
    # Whose fits `Refit.remember` keeps, and whether its other settings share them, as in a sweep.
    owner: Hashable = None
    sweeping: bool = False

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
        return self.account.capital * self.account.limit

    def costs(self, refit: Refit) -> Costs:
        """What the account charges while this refit is in force."""
        fees = Costs(self.account.spot_fee or 0.0, self.account.perp_fee or 0.0)
        if self.account.impact == "none":
            return fees
        return with_impact(fees, self.account, refit)


def staking_spread(context: Context, refit: Refit) -> float:
    """Staking less the cost of cash, a year, as known at a refit."""
    staking = float(context.account.staking_at(np.array([refit.time]))[0])
    if math.isnan(staking):
        raise InputError(
            f"No staking rate is known on {show_time(refit.time)}. Set a later --start."
        )
    return staking - context.account.hurdle


def history_of(context: Context) -> dict[str, Any] | None:
    """What identifies the bars before trading, on which the first fits rest."""
    return context.market[: context.first].to_dict() if context.first else None


def thin_history(context: Context, strategy: str) -> list[str]:
    """A warning, if a strategy's first fit has little to go on."""
    history = context.start - int(context.market.time[0])
    if history >= 90 * DAY:
        return []
    return [
        f"{strategy}'s first fit rests on {history / DAY:.0f} days of history, so it is rough. "
        "Set a later --start, or give more history."
    ]


def trading_context(
    market: Market,
    account: Account | None = None,
    start: When | None = None,
    end: When | None = None,
) -> tuple[Context, list[str]]:
    """The context for trading from `start` to `end`, and the warnings that bear on it."""
    warnings = []
    whole, market = market, market.between(None, end)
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
    account = (account or Account()).on(market)
    context = Context(market, account, int(market.time[first]), first)
    last = int(market.time[-1])
    if last - context.start < 90 * DAY:
        length = last - context.start
        traded = show_duration(length if length < 3 * DAY else round(length / DAY) * DAY)
        warnings.append(f"Only {traded} is traded, so figures a year say little.")
    if account.delay >= len(market) - first - 1:
        warnings.append("No order fills before the last bar, so nothing is traded. Lower --delay.")
    warnings += market[market.row(context.start - FIT_WINDOW) :].warnings()
    return context, warnings + account.warnings(context.start, last)
