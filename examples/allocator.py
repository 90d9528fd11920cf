"""An allocator: carrywise backtest synthetic:book --strategy examples/allocator.py:Leader"""

import numpy as np

from carrywise import Allocator, Band, Snapshot


class Leader(Allocator):
    """Share the limit among the three best markets, and favour those already held."""

    days: float = 14
    loyalty: float = 0.03  # the carry a year that a challenger must add, to pay for the move

    def allocate(self, now: Snapshot) -> Band:
        score = now.carry(self.days) + self.loyalty * (now.held > 0)
        best = np.argsort(-score)[:3]
        weights = np.zeros(len(score))
        weights[best] = (score[best] > 0) / 3
        return Band(low=0.8 * weights, high=1.25 * weights)
