"""The simple rules that a policy has to beat."""

import numpy as np
from pydantic import Field

from carrywise.data.market import Market
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Band, Strategy
from carrywise.strategy.policies.context import Context
from carrywise.units import Floats, Ints

# Wide enough that ordinary price moves cause little rebalancing.
HOLD_LOW = 0.8


class Cash(Strategy):
    """Stay flat and earn the cash rate."""

    name = "cash"

    def band(self, market: Market, context: Context) -> Band:
        return Band(0.0, 0.0)


class Hold(Strategy):
    """Stay between 80% and all of the exposure limit."""

    name = "hold"

    def band(self, market: Market, context: Context) -> Band:
        return Band(HOLD_LOW, 1.0)


class Threshold(Strategy):
    """Hold once recent carry over cash exceeds `level`, and go flat once it is below `-level`.

    Parameters
    ----------
    window_days : float
        The days over which funding is averaged.
    level : float
        A fraction a year.
    """

    name = "threshold"

    window_days: float = Field(30.0, gt=0, le=3650)
    level: float = Field(0.03, ge=0)

    def band(self, market: Market, context: Context) -> Band:
        # The state is set by the last crossing, so look back only as far as it takes to find one.
        first, back = context.first, 64
        while True:
            since = max(first - back, 0)
            carry = self.carry(context, market.time[since:])
            crossed = np.abs(carry) > self.level
            if since == 0 or crossed[: first - since + 1].any():
                break
            back *= 8
        latest = np.maximum.accumulate(np.where(crossed, np.arange(len(carry)), 0))
        inside = (carry[latest] > self.level)[first - since :]
        return Band(HOLD_LOW * inside, inside, signals={"carry": carry[first - since :]})

    def carry(self, context: Context, times: Ints) -> Floats:
        """Recent carry over cash, a year, as known at each time."""
        return recent_carry(context.market, context.account, self.window_days, times)


def recent_carry(market: Market, account: Account, days: float, times: Ints) -> Floats:
    """Mean funding over `days`, plus staking, less the hurdle: a year, as known at each time."""
    return market.mean_funding(days, times) + account.staking_at(times) - account.hurdle_at(times)
