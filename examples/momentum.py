"""A strategy of your own: carrywise backtest synthetic --strategy examples/momentum.py:Momentum"""

from carrywise import Band, Context, Market, Strategy


class Momentum(Strategy):
    """Get in when funding has covered the cost of cash both lately and for longer."""

    fast_days: float = 7
    slow_days: float = 30

    def band(self, market: Market, context: Context) -> Band:
        needed = context.account.hurdle - context.account.staking_at(market.time)
        fast = market.mean_funding(self.fast_days) > needed
        slow = market.mean_funding(self.slow_days) > needed
        # Where the two disagree the band is [0, 1], which leaves the position alone.
        return Band(low=0.8 * (fast & slow), high=fast | slow)
