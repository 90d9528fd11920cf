"""What stands behind each short. Liquidation and a venue's failure both count just this.

Shorts that share margin form a pool: the whole book, or each venue under venue margin. A pool is
liquidated as one, and is judged as if all its marks reached their highs at the same moment.
"""

from typing import Any

from carrywise.backtests.engine.book.state import (
    BY_VENUE,
    SPOT,
    VENUE,
    WHOLE,
    BookArrays,
    BookState,
)
from carrywise.jit import inlined
from carrywise.units import Floats

# The rows of `BookState.sums` that describe each pool.
POOL_CASH, POOL_COINS, POOL_SHORT, POOL_NEED = range(4)


@inlined
def pool_level(arrays: BookArrays) -> int:
    """The level of grouping at which margin is shared."""
    return BY_VENUE if arrays.rules.margin == VENUE else WHOLE


@inlined
def maintenance_rate(tiers: Floats, market: int, base: float, notional: float) -> float:
    """The mean rate on a notional. As on Binance, a tier's rate applies to the part within it."""
    rate, below = base, base
    for tier in range(tiers.shape[1]):
        start, step_rate = tiers[market, tier, 0], tiers[market, tier, 1]
        if notional > start:
            rate += (step_rate - below) * (1.0 - start / notional)
            below = step_rate
    return rate


@inlined
def need(pair: Any, last_perp: float, mark_high: float) -> float:
    """The margin that a short must have at the open of a bar, to outlast its high."""
    return pair.short * (mark_high * (1.0 + pair.maintenance) - last_perp)


@inlined
def fill_pools(arrays: BookArrays, state: BookState, row: int) -> float:
    """Add up each pool for the bar at `row`, and give the cash that is not tied up."""
    bars, groups, pairs, sums = arrays.bars, arrays.groups, state.pairs, state.sums
    fund, level = state.fund[0], pool_level(arrays)
    cash, tied = fund.equity, 0.0
    for market in range(len(pairs)):
        sums[POOL_CASH, market] = state.venues[market].balance
        sums[POOL_COINS, market] = sums[POOL_SHORT, market] = sums[POOL_NEED, market] = 0.0
    for market in range(len(pairs)):
        pair, last, now = pairs[market], bars[row - 1, market], bars[row, market]
        terms, pool = arrays.terms[now.period], groups[level, market]
        cash -= pair.position * last.token
        tied += pair.short * last.spot * terms.initial_margin
        pair.maintenance = maintenance_rate(
            arrays.tiers, market, terms.maintenance_margin, pair.short * now.mark_high
        )
        sums[POOL_SHORT, pool] += pair.short * last.perp
        sums[POOL_NEED, pool] += need(pair, last.perp, now.mark_high)
        if arrays.rules.margin == SPOT:  # the coins rise with the mark, at this bar's peg
            worth = pair.position * now.token * (now.mark_high / now.mark)
            sums[POOL_COINS, pool] += worth * (1.0 - arrays.rules.haircut)
    if level == WHOLE:
        sums[POOL_CASH, 0] = cash + fund.unpaid

    fund.liquidation_ratio = 0.0
    for pool in range(len(pairs)):
        short = sums[POOL_SHORT, pool]
        if short > 0.0:
            rising = sums[POOL_NEED, pool] + short - sums[POOL_COINS, pool]
            ratio = rising / max(sums[POOL_CASH, pool] + short, 1e-9 * short)
            fund.liquidation_ratio = max(fund.liquidation_ratio, ratio)
    return cash - tied


@inlined
def top_up(arrays: BookArrays, state: BookState, row: int) -> None:
    """Under venue margin: take in what arrives, withdraw what is spare, and send what is short."""
    bars, pairs, venues, wanted = arrays.bars, state.pairs, state.venues, state.sums[0]
    fund, transfers = state.fund[0], state.transfers
    free, lacking, delay = fund.equity + fund.unpaid, 0.0, transfers.shape[1]
    slot = fund.clock % max(delay, 1)
    wanted[:] = 0.0
    for market in range(len(pairs)):
        pair, now = pairs[market], bars[row, market]
        free -= pair.position * now.token
        posted = pair.short * now.perp * arrays.terms[now.period].initial_margin
        wanted[arrays.groups[BY_VENUE, market]] += posted
    for index in range(len(venues)):
        venue = venues[index]
        if delay:
            venue.balance += transfers[index, slot]
            venue.in_transit -= transfers[index, slot]
        # With no short left, a deficit has already been booked as a loss.
        venue.balance = min(venue.balance, wanted[index]) if wanted[index] else 0.0
        free -= venue.balance + venue.in_transit
        wanted[index] = max(wanted[index] - venue.balance - venue.in_transit, 0.0)
        lacking += wanted[index]
    funded = min(max(free, 0.0) / lacking, 1.0) if lacking else 0.0
    for index in range(len(venues)):
        if delay:
            transfers[index, slot] = funded * wanted[index]
            venues[index].in_transit += funded * wanted[index]
        else:
            venues[index].balance += funded * wanted[index]
    fund.clock += 1


@inlined
def standing_margin(arrays: BookArrays, state: BookState, row: int) -> tuple[float, float, float]:
    """At a close: all the margin, the part of it that is coins, and the first market's rate."""
    pairs, fund, now = state.pairs, state.fund[0], arrays.bars[row, 0]
    held = posted = 0.0
    for market in range(len(pairs)):
        held += pairs[market].position * arrays.bars[row, market].token
        posted += state.venues[market].balance
    coins = held * (1.0 - arrays.rules.haircut) if arrays.rules.margin == SPOT else 0.0
    cash = posted if arrays.rules.margin == VENUE else fund.equity + fund.unpaid - held
    base = arrays.terms[now.period].maintenance_margin
    return cash + coins, coins, maintenance_rate(arrays.tiers, 0, base, pairs[0].short * now.mark)
