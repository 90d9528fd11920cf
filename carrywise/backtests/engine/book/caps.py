"""Fit the positions that are wanted within the caps and the exposure limit."""

from carrywise.backtests.engine.book.state import BY_COIN, WHOLE, BookArrays, BookState
from carrywise.backtests.engine.step import Order
from carrywise.jit import inlined

# How far the price may carry a position past a cap before it is cut. The limit has no such slack.
SLACK = 1.25
ROUNDING = 1 + 1e-12


@inlined
def with_slack(order: Order, displacement: float) -> Order:
    """An order on an equal share, in units of `SLACK` times that share.

    The share is a cap, so a band that reaches its top lets the price carry a position past it.
    """
    lean = order.shift * displacement
    low, high = min(order.low + lean, 1.0), order.high + lean
    return Order(low / SLACK, high / SLACK if high < 1.0 else 1.0, order.share, 0.0)


@inlined
def hold_back_moves(arrays: BookArrays, state: BookState, row: int) -> None:
    """Where one side of a move between a coin's venues cannot fill, the other side waits.

    On entry `wanted` is what each market would hold if none were stale.
    """
    pairs, sums, coins = state.pairs, state.sums, arrays.groups[BY_COIN]
    sums[:4] = 0.0  # by coin: sales and purchases that can fill, then those that cannot
    for market in range(len(pairs)):
        pair = pairs[market]
        change = pair.wanted - pair.position
        if pair.free or arrays.bars[row, market].stale:
            sums[(0 if pair.free else 2) + (change > 0.0), coins[market]] += abs(change)
    for market in range(len(pairs)):
        pair, coin = pairs[market], coins[market]
        change = pair.wanted - pair.position
        if pair.free and change != 0.0:
            side = 1 if change > 0.0 else 0
            unmatched = max(sums[side, coin] - sums[1 - side, coin], 0.0)
            waiting = min(sums[3 - side, coin], unmatched)
            if waiting > 0.0:
                pair.wanted = pair.position + change * (1.0 - waiting / sums[side, coin])


@inlined
def apply_caps(arrays: BookArrays, state: BookState, budget: float, ceiling: float) -> None:
    """Cut what is too far over, then share out the room that is left among the purchases.

    `budget` is the exposure limit in money. Both steps are pro rata within a group.
    """
    pairs, sums, groups = state.pairs, state.sums, arrays.groups
    for turn in range(2 * (WHOLE + 1)):
        cutting, level = turn <= WHOLE, turn % (WHOLE + 1)
        for group in range(len(pairs)):
            sums[0, group] = sums[1, group] = 0.0
        for market in range(len(pairs)):
            pair, group = pairs[market], groups[level, market]
            kept = min(pair.wanted, pair.position) * pair.price
            sums[0, group] += kept
            if pair.free:
                sums[1, group] += kept if cutting else pair.wanted * pair.price - kept
        for market in range(len(pairs)):
            pair, group = pairs[market], groups[level, market]
            cap, kept, movable = budget * arrays.caps[level, group], sums[0, group], sums[1, group]
            if not (pair.free and movable > 0.0):
                continue
            if cutting:
                most = cap * (ceiling if level == WHOLE else SLACK)
                if kept > most * ROUNDING:
                    left = max(1.0 - (kept - most) / movable, 0.0)
                    pair.wanted = min(pair.wanted, pair.position) * left
            elif pair.wanted > pair.position:
                most = cap if ceiling >= 1.0 else 0.0
                if kept + movable > most * ROUNDING:
                    filled = max(most - kept, 0.0) / movable
                    pair.wanted = pair.position + filled * (pair.wanted - pair.position)
