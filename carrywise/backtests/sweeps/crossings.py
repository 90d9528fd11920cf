"""The orders of `threshold` at many levels at once, without a band for each bar of each run."""

from collections.abc import Sequence

import numpy as np

from carrywise.backtests.engine.vectorised import Changes
from carrywise.data.series import Series
from carrywise.jit import compiled
from carrywise.strategy.policies.baselines import HOLD_LOW, Threshold
from carrywise.strategy.policies.context import Context
from carrywise.units import DAY, Floats, Ints

_ORDERS = np.array([[0.0, 0.0, 1.0, 0.0], [HOLD_LOW, 1.0, 1.0, 0.0]])  # out, and in


def threshold_changes(strategies: Sequence[Threshold], context: Context) -> Changes:
    """The orders of strategies that differ only in their level."""
    levels = np.array([strategy.level for strategy in strategies])
    rows = _moves(strategies[0], context)
    carry = strategies[0].carry(context, context.market.time[rows])
    count, switches, inside = _crossings(carry, levels)
    # What was decided in the history is in force from the first traded bar.
    decided = np.maximum(rows[switches] - context.first, 0)
    return Changes(
        count, decided + min(context.account.delay, len(context.market)), _ORDERS[inside]
    )


def _moves(strategy: Threshold, context: Context) -> Ints:
    """The rows at which carry can change, which are far fewer than the bars."""
    market, staking = context.market, context.account.staking
    window, settled = round(strategy.window_days * DAY), market.settlement_time
    moves = np.zeros(len(market) + 1, dtype=np.bool_)
    moves[: window // market.interval + 1] = True  # the window is still filling
    for times in (
        settled,
        settled + window,
        *([staking.time] if isinstance(staking, Series) else []),
    ):
        moves[np.clip(-((market.time[0] - times) // market.interval), 0, len(market))] = True
    return np.flatnonzero(moves[:-1])


@compiled
def _crossings(carry: Floats, levels: Floats) -> tuple[Ints, Ints, Ints]:
    """For each level: how many switches, where, and whether each is in. All start out."""
    # Only a new extreme since carry last changed sign can be the first to cross some level.
    extremes, found, top, bottom = np.empty(len(carry), np.int64), 0, 0.0, 0.0
    for row, value in enumerate(carry):
        if value > top or value < bottom:
            top, bottom = max(value, 0.0), min(value, 0.0)
            extremes[found] = row
            found += 1
    values = carry[extremes[:found]]
    count, total = np.zeros(len(levels), np.int64), 0
    rows = np.empty(len(levels) * (found + 1), np.int64)
    sides = np.empty_like(rows)
    for run, level in enumerate(levels):
        first, inside = total, False
        rows[total], sides[total] = 0, inside
        total += 1
        for at, value in enumerate(values):
            if (-value if inside else value) > level:
                inside = not inside
                rows[total], sides[total] = extremes[at], inside
                total += 1
        count[run] = total - first
    return count, rows[:total], sides[:total]
