"""The carry trade under linear fees: a no-trade band around forecast carry."""

import numpy as np

from carrywise.data.market import Market
from carrywise.strategy.base import Band, Strategy
from carrywise.strategy.context import Context
from carrywise.units import DAY, YEAR


class Banded(Strategy):
    """Trade only when forecast carry pays for the fees, at a pace that impact sets."""

    name = "banded"

    def band(self, market: Market, context: Context) -> Band:
        account, parts = context.account, []
        for refit in context.refits:
            costs, times = context.costs(refit), market.time[refit.rows]
            past = refit.history
            variance = np.sum(np.diff(np.log(past.spot)) ** 2) / (len(past) * past.dt)
            funding = (market.mean_funding(3, times) + market.mean_funding(14, times)) / 2
            carry = np.nan_to_num(funding + account.staking_at(times) - account.hurdle)
            # Small-cost expansions, for a forecast whose variance grows by 0.05 a year.
            level = (1.5 * costs.fee * 0.05) ** (1 / 3)
            width = np.sqrt(2 * costs.fee * variance / np.maximum(carry, 1e-6))
            low = np.where(carry > level, np.maximum(1 - width, 0), 0)
            impact = max(costs.lambda_ * context.notional, 1e-30)
            pace = np.full(len(times), min(np.sqrt(0.025 / impact), YEAR / DAY * 1e6))
            parts.append((low, carry > -level, pace, carry))
        low, high, pace, carry = map(np.concatenate, zip(*parts, strict=True))
        return Band(low, high, pace, signals={"carry": carry})
