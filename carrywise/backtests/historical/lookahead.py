"""Catch a strategy that uses later data: change the future, and see whether its past moves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from carrywise.backtests.engine.loop import make_schedule
from carrywise.data.market import Market
from carrywise.data.series import Series
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Strategy, make_plan
from carrywise.strategy.policies.context import Context, trading_context
from carrywise.strategy.policies.registry import StrategyLike, as_strategy
from carrywise.tables import Result, Summary
from carrywise.units import Floats, When, iso, show_time

TOLERANCE = 1e-9


@dataclass(frozen=True, repr=False)
class Lookahead(Result):
    """The outcome of the check. Passing is evidence, not proof."""

    strategy: str
    trials: int
    changed_after: int | None = None
    moved_at: int | None = None

    @property
    def passed(self) -> bool:
        return self.moved_at is None

    def describe(self) -> str:
        """The outcome in a sentence."""
        if self.moved_at is None or self.changed_after is None:
            return (
                f"{self.strategy} passes the look-ahead check: {self.trials} changed futures "
                "left its past as it was."
            )
        return (
            f"{self.strategy} sees the future, so its result is void: changing the data after "
            f"{show_time(self.changed_after)} changed its band at {show_time(self.moved_at)}."
        )

    def summary(self) -> Summary:
        return Summary("Look-ahead check", [self.describe()])

    def to_dict(self) -> dict[str, Any]:
        times = {"changed_after": self.changed_after, "moved_at": self.moved_at}
        stamps = {key: None if time is None else iso(time) for key, time in times.items()}
        return {"passed": self.passed, "trials": self.trials, **stamps}


def check_lookahead(
    market: Market,
    strategy: StrategyLike,
    account: Account | None = None,
    *,
    start: When | None = None,
    end: When | None = None,
) -> Lookahead:
    """Change prices, volumes, funding and the account's series after each of several bars, up
    and then down, and compare the bands and costs up to that bar with what they were."""
    return check_context(as_strategy(strategy), trading_context(market, account, start, end)[0])


def check_context(strategy: Strategy, context: Context) -> Lookahead:
    """As `check_lookahead`, for a run that is already set up."""
    rng, market = np.random.default_rng(0), context.market
    known = _decisions(strategy, context)
    trials = [(cut, sign) for cut in _cuts(context, rng) for sign in (1, -1)]
    for cut, sign in trials:
        time = int(market.time[cut])
        changed = Context(
            _change_market(market, cut, sign, rng),
            _change_account(context.account, time, sign),
            context.start,
            context.first,
        )
        past = slice(cut - context.first + 1)
        same = np.isclose(_decisions(strategy, changed)[past], known[past], TOLERANCE, TOLERANCE)
        if not same.all():
            moved = context.first + int(same.all(axis=1).argmin())
            return Lookahead(strategy.name, len(trials), time, int(market.time[moved]))
    return Lookahead(strategy.name, len(trials))


def _decisions(strategy: Strategy, context: Context) -> Floats:
    plan, schedule = make_plan(strategy, context), make_schedule(context)
    # Impact coefficients are tiny, so compare their logarithms.
    costs = [
        np.log(np.abs(schedule.terms[name]) + 1e-300)[schedule.period]
        for name in ("spot_slippage", "perp_slippage", "root_mu", "decay", "funding_drag")
    ]
    return np.column_stack([plan.low, plan.high, plan.pace, plan.shift, *costs])


def _cuts(context: Context, rng: np.random.Generator) -> list[int]:
    """Bars after which to change the data. A short peek shows only just before what it sees,
    so these include the bars before a settlement and a refit."""
    market, first, last = context.market, context.first, len(context.market) - 2
    settlements = market.settlement_time[market.settlement_time > context.start]
    refits = [refit.rows.start for refit in context.refits]
    cuts = {first, last, *rng.integers(first, last + 1, 2)}
    cuts |= {market.row(time) - 1 for time in rng.permutation(settlements)[:2]}
    cuts |= {refits[len(refits) // 2]}
    return sorted(int(cut) for cut in cuts if first <= cut <= last)


def _change_market(market: Market, cut: int, sign: int, rng: np.random.Generator) -> Market:
    later = np.arange(len(market)) > cut

    def factor(step: float, noise: float) -> Floats:
        return np.exp(later * (sign * step + noise * rng.standard_normal(len(market))))

    price, premium = factor(0.3, 0.01), factor(0.02, 0.002)
    scales = {"spot": price, **dict.fromkeys(("perp", "mark", "mark_high"), price * premium)}
    for leg in ("spot", "perp"):
        scales[f"{leg}_volume"] = factor(1.5, 0.3)
        scales[f"{leg}_taker_buy"] = scales[f"{leg}_volume"] * np.minimum(factor(0.3, 0.3), 1)
    columns = {k: v * scales[k] for k in scales if (v := getattr(market, k)) is not None}
    unsettled = market.settlement_time > market.time[cut]
    shift = unsettled * 0.005 * (sign + 0.3 * rng.standard_normal(len(unsettled)))
    return replace(market, **columns, settlement_rate=market.settlement_rate + shift)


def _change_account(account: Account, time: int, sign: int) -> Account:
    changed = {
        key: replace(value, value=value.value * np.where(value.time > time, 4.0**sign, 1.0))
        for key, value in account
        if isinstance(value, Series)
    }
    return account.model_copy(update=changed)
