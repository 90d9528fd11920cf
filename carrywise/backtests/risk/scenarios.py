"""The shocks of a stress test. Each changes one run's market from one bar on.

A shock that leaves the spot leg unhedged replaces the market's own moves until that leg is sold
with a stated fall, so that luck cannot pay for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from carrywise.backtests.engine.inputs import make_arrays
from carrywise.backtests.engine.ledger import trade_plan
from carrywise.data.market import Market
from carrywise.settings import Settings
from carrywise.strategy.policies.base import Plan, Strategy, make_plan
from carrywise.strategy.policies.context import Context
from carrywise.units import DAY, HOUR, YEAR, Floats

_FRACTION = "Write it as a fraction: 0.1 is 10%."
# Venues pull the premium toward their interest rate by up to this much in 8 hours.
FUNDING_CLAMP = 0.0005


class Shocks(Settings):
    """The size of each shock."""

    depeg: float = Field(0.1, ge=0, le=1, description=_FRACTION)
    gap: float = Field(0.4, ge=0, le=10, description=_FRACTION)
    funding: float = Field(-0.2, ge=-10, le=0, description="Write it as -0.2 for -20% a year.")
    funding_days: float = Field(90.0, gt=0, le=3650)
    basis: float = Field(0.05, ge=0, le=1, description=_FRACTION)
    basis_days: float = Field(7.0, gt=0, le=3650)
    crash: float = Field(0.25, ge=0, lt=1, description=_FRACTION)
    slide: float = Field(0.1, ge=0, lt=1, description=_FRACTION)
    forfeit: float = Field(1.0, ge=0, le=1, description=_FRACTION)
    outage_days: float = Field(30.0, ge=0, le=3650)


@dataclass(frozen=True, eq=False)
class Victim:
    """An unshocked run, and the row of its ledger in which the shock lands."""

    strategy: Strategy
    context: Context
    plan: Plan
    ledger: pd.DataFrame
    row: int

    @property
    def market(self) -> Market:
        return self.context.market

    @property
    def bar(self) -> int:
        """The same row, in the market."""
        return self.context.first + self.row

    @property
    def time(self) -> int:
        return int(self.market.time[self.bar])

    def before(self, column: str) -> float:
        """A figure of the ledger on the eve of the shock."""
        return float(self.ledger[column].iloc[self.row - 1])

    def trade(
        self,
        market: Market | None = None,
        *,
        closeout: bool = False,
        loss: float = 0.0,
        out_days: float = 0.0,
    ) -> pd.DataFrame:
        """The ledger on a shocked `market`, which the strategy sees as it unfolds.

        `closeout` closes the short, `loss` is money written off, and the account stays flat for
        `out_days`.
        """
        context, plan = self.context, self.plan
        if market is not None:
            context = self._context_on(market)
            plan = make_plan(self.strategy, context)
        traded = context.market[context.first :]
        tape = make_arrays(context)
        hit = np.arange(len(traded)) == self.row
        out = (traded.time >= self.time) & (traded.time < self.time + out_days * DAY)
        low, high, shift = np.where(out, 0.0, [plan.low, plan.high, plan.shift])
        plan = replace(plan, low=low, high=high, shift=shift)
        # The spot leg cannot be sold in the bar of the shock, even on an account with no delay.
        halted = tape._replace(stale=tape.stale | hit, closeout=hit & closeout)
        ledger = trade_plan(plan, context, halted)
        if loss > 0:
            forfeit = hit * loss / ledger["margin"].iloc[self.row]
            # A loss on the spot leg takes no margin from the short, so the account resizes at once.
            tape = halted if closeout else tape
            ledger = trade_plan(plan, context, tape._replace(forfeit=forfeit))
        return ledger

    def _context_on(self, market: Market) -> Context:
        """Fits from before the shock are kept, and later ones are made afresh."""
        context, account = self.context, self.context.account
        if (depth := account.depth) is not None:
            # Depth is in coins. Keep it the same in money.
            scale = np.interp(depth.time, market.time, self.market.spot / market.spot)
            scale[depth.time < self.time] = 1.0
            account = account.replace(depth=replace(depth, value=depth.value * scale))
        memo = {date: dict(fits) for date, fits in context.memo.items() if date < self.time}
        return replace(context, market=market, account=account, memo=memo)


class Scenario(NamedTuple):
    """A shock: its name in words, its story with `Shocks` to fill in, and how to run it."""

    title: str
    story: str
    run: Callable[[Victim, Shocks], pd.DataFrame]
    days: Callable[[Shocks], float] = lambda shocks: 0.0


def _depeg(victim: Victim, shocks: Shocks) -> pd.DataFrame:
    # Written off at once. A discount left in the price would leave the account net short, to
    # gain or lose by luck.
    held = victim.before("position") * victim.ledger["token"].iloc[victim.row]
    return victim.trade(loss=shocks.depeg * held)


def _gap(victim: Victim, shocks: Shocks) -> pd.DataFrame:
    return victim.trade(_jump_up(victim, victim.market, shocks.gap, shocks.slide))


def _negative_funding(victim: Victim, shocks: Shocks) -> pd.DataFrame:
    market, until = victim.market, victim.time + shocks.funding_days * DAY
    due = (market.settlement_time >= victim.time) & (market.settlement_time < until)
    ceiling = np.where(due, shocks.funding * market.settlement_interval / YEAR, np.inf)
    # The discount at which venues would set that rate, for strategies that read the basis.
    discount = shocks.funding * 8 * HOUR / YEAR - FUNDING_CLAMP
    during = (market.time >= victim.time) & (market.time < until)
    lowered = _scale_perp(market, 1 + np.where(during, np.minimum(discount - market.basis, 0), 0))
    return victim.trade(replace(lowered, settlement_rate=np.fmin(market.settlement_rate, ceiling)))


def _basis(victim: Victim, shocks: Shocks) -> pd.DataFrame:
    age = (victim.market.time - victim.time) / (shocks.basis_days * DAY)
    widened = _scale_perp(victim.market, 1 + shocks.basis * (age >= 0) * np.maximum(1 - age, 0))
    return victim.trade(_jump_up(victim, widened, 0.0, shocks.slide))


def _deleveraging(victim: Victim, shocks: Shocks) -> pd.DataFrame:
    return victim.trade(_jump(victim, victim.market, -shocks.crash, shocks.slide), closeout=True)


def _venue_failure(victim: Victim, shocks: Shocks) -> pd.DataFrame:
    posted = victim.before("short") * victim.before("perp") / victim.context.account.leverage
    return victim.trade(
        _jump(victim, victim.market, 0.0, shocks.slide),
        closeout=True,
        loss=shocks.forfeit * posted,
        out_days=shocks.outage_days,
    )


def _jump_up(victim: Victim, market: Market, jump: float, slide: float) -> Market:
    """As `_jump`, with the slide only if the jump liquidates the short."""
    jumped = _jump(victim, market, jump, 0.0)
    if jumped.mark_high[victim.bar] <= victim.before("liquidation_price"):
        return jumped
    return _jump(victim, market, jump, slide)


def _jump(victim: Victim, market: Market, jump: float, slide: float) -> Market:
    """Every price jumps, slides until a spot leg could be sold, and then moves as it did."""
    bar = victim.bar
    earliest = min(bar + max(victim.context.account.delay, 1), len(market) - 1)
    sold = earliest + int(market.stale[earliest:].argmin())
    path = market.spot[bar - 1] * (1 + jump) * (1 - slide) ** np.linspace(0, 1, sold - bar + 1)
    scale = np.ones(len(market))
    scale[bar : sold + 1] = path / market.spot[bar : sold + 1]
    scale[sold:] = scale[sold]
    # Volumes are in coins. Keep them the same in money.
    volumes = {
        name: coins / scale
        for name in ("spot_volume", "perp_volume", "spot_taker_buy", "perp_taker_buy")
        if (coins := getattr(market, name)) is not None
    }
    high = market.mark_high.copy()
    high[bar : sold + 1] = market.mark[bar : sold + 1]
    return _scale_perp(replace(market, spot=market.spot * scale, mark_high=high, **volumes), scale)


def _scale_perp(market: Market, scale: Floats) -> Market:
    prices = {name: getattr(market, name) * scale for name in ("perp", "mark", "mark_high")}
    return replace(market, **prices)


SCENARIOS = {
    "depeg": Scenario(
        "Lost peg",
        "The staked token falls {depeg} against the coin, and the loss is written off for good. "
        "Its own spread and exit queue are not modelled beyond the spot fee.",
        _depeg,
    ),
    "gap": Scenario(
        "Price gap",
        "Spot, perp and mark gap up {gap} in one bar. If that liquidates the short, the price "
        "falls {slide} before the spot leg is sold.",
        _gap,
    ),
    "negative_funding": Scenario(
        "Negative funding",
        "Funding is {funding} a year, or worse where it was, for {funding_days} days, with the "
        "perp at the discount that sets such a rate.",
        _negative_funding,
        lambda shocks: shocks.funding_days,
    ),
    "basis": Scenario(
        "Basis blowout",
        "Perp and mark jump {basis} against spot, and return evenly over {basis_days} days. "
        "Funding does not rise with them. A liquidation is followed by a fall of {slide}.",
        _basis,
        lambda shocks: shocks.basis_days,
    ),
    "deleveraging": Scenario(
        "Auto-deleveraging",
        "The price falls {crash} in one bar, the venue closes the short at that close, and the "
        "price falls {slide} more before the spot leg is sold.",
        _deleveraging,
    ),
    "venue_failure": Scenario(
        "Venue failure",
        "The short is gone with {forfeit} of the margin that it needs, and the price falls {slide} "
        "before the spot leg is sold. Spot and spare cash are held elsewhere. Trading resumes "
        "after {outage_days} days, on a venue with the same prices.",
        _venue_failure,
        lambda shocks: shocks.outage_days,
    ),
}


def describe_scenarios(shocks: Shocks) -> list[str]:
    """Each scenario in words, with its sizes."""
    sizes = {k: f"{v:g}" if k.endswith("_days") else f"{v * 100:g}%" for k, v in shocks}
    return [f"{each.title}: {each.story.format(**sizes)}" for each in SCENARIOS.values()]
