"""One bar of a book, in phases: accrue and check margin, take the flow, aim, and trade.

Each market's cash flows are the step's own. What is added here is what the markets share.
"""

import math
from typing import Any

from carrywise.backtests.engine.book import margin
from carrywise.backtests.engine.book.caps import (
    ROUNDING,
    SLACK,
    apply_caps,
    hold_back_moves,
    with_slack,
)
from carrywise.backtests.engine.book.state import (
    BY_COIN,
    BY_VENUE,
    VENUE,
    BookArrays,
    BookState,
    read_bar,
    read_pair,
    write_pair,
)
from carrywise.backtests.engine.cash_flows import FLOWS, Fill
from carrywise.backtests.engine.inputs import NO_ORDER
from carrywise.backtests.engine.step import (
    Backing,
    Bar,
    Netting,
    Order,
    accrue_pair,
    displacement,
    target,
    trade_pair,
    traded,
)
from carrywise.jit import compiled, inlined

FIRST_FILL = len(FLOWS) - len(Fill._fields)
_STALE = Bar._fields.index("stale")
_AFTER_STALE = _STALE + 1
_OPEN, _SHARE = 4, 5  # rows of the sums, after those of the margin pools
_MOST_ROUNDS = 60


@compiled
def accrue(arrays: BookArrays, state: BookState, row: int) -> None:
    """Mark every market to the close of `row`, book what it earned, and liquidate if need be."""
    bars, pairs, sums, fund = arrays.bars, state.pairs, state.sums, state.fund[0]
    coins, level = arrays.groups[BY_COIN], margin.pool_level(arrays)
    idle = margin.fill_pools(arrays, state, row)
    # Arbitrage links the venues, so crowding is the mean of the market's share and the coin's.
    sums[_OPEN:] = 0.0
    for market in range(len(pairs)):
        if bars[row, market].open_interest < math.inf:
            sums[_OPEN, coins[market]] += bars[row, market].open_interest
    for market in range(len(pairs)):
        if bars[row, market].open_interest < math.inf:
            sums[_SHARE, coins[market]] += pairs[market].short / sums[_OPEN, coins[market]]

    for market in range(len(pairs)):
        pair, pool = pairs[market], arrays.groups[level, market]
        bar = read_bar(bars, row, market, arrays.book[row - 1].cash_rate)
        weight = pair.short * bar.last_perp / sums[margin.POOL_SHORT, pool] if pair.short else 0.0
        pair.margin = weight * (sums[margin.POOL_CASH, pool] + sums[margin.POOL_COINS, pool])
        own_need = margin.need(pair, bar.last_perp, bar.mark_high)
        own_share = pair.short / bar.open_interest
        backing = Backing(
            pair.margin,
            own_need - weight * sums[margin.POOL_NEED, pool],
            pair.maintenance,
            idle if market == 0 else 0.0,  # interest is paid once
            (own_share + sums[_SHARE, coins[market]]) / 2,
        )
        before = read_pair(pair, fund.equity)
        terms = arrays.terms[bars[row, market].period]
        after, carry, closeout = accrue_pair(before, bar, terms, backing)
        if level == BY_VENUE:
            spot_leg = (before.position - before.short) * (bar.spot - bar.last_spot)
            spot_leg -= bar.write_off * before.position * bar.token
            settled = before.short * (bar.last_perp - bar.perp) + carry.funding
            state.venues[pool].balance += settled + closeout.liquidation - spot_leg
        write_pair(pair, after)
        fund.equity, pair.liquidated = after.equity, closeout.liquidated
        for column, value in enumerate(carry):
            state.flows[market, column] = value
        state.flows[market, len(carry)] = closeout.liquidation


@compiled
def take_flow(arrays: BookArrays, state: BookState, row: int) -> None:
    """Mint or redeem units at this bar's net asset value."""
    pairs, fund, flow = state.pairs, state.fund[0], arrays.book[row].flow
    for market in range(len(pairs)):
        now = arrays.bars[row, market]
        pairs[market].price = max(now.spot, now.token)
    # What the price has pushed past the limit is no forced sale.
    over = max(_held(state) - arrays.rules.limit * fund.equity, 0.0)
    fund.excess = 0.0 if fund.unpaid else over
    if fund.failed or not flow:
        flow = 0.0
    elif fund.equity <= max(-flow, 0.0):  # the fund pays what it has, and ends
        fund.failed, flow = flow, -max(fund.equity, 0.0)
    else:
        fund.units *= 1.0 + flow / fund.equity
    fund.equity += flow
    fund.flow = flow


@compiled
def aim(arrays: BookArrays, state: BookState, row: int, decisions: Any, decided: int) -> None:
    """Set each pair's `wanted`, from the row `decided` of `decisions`. A negative one is none."""
    bars, pairs, fund, rules = arrays.bars, state.pairs, state.fund[0], arrays.rules
    blocked = False
    for market in range(len(pairs)):
        pair, bar = pairs[market], read_bar(bars, row, market, 0.0)
        order, scale = NO_ORDER, 1.0
        if decided >= 0:
            said = decisions[decided, market]
            order, scale = Order(said.low, said.high, said.share, said.shift), said.scale
        pair.free = not (bar.stale or bar.closing) and pair.position == pair.short
        blocked |= bar.stale
        fresh: Any = (False,)
        bar = Bar(*(bar[:_STALE] + fresh + bar[_AFTER_STALE:]))
        terms = arrays.terms[bars[row, market].period]
        if scale < 1.0:
            order = with_slack(order, displacement(read_pair(pair, 0.0), terms))
            scale *= SLACK
        pair.wanted = target(read_pair(pair, fund.equity * scale), bar, order, terms)
    if blocked:
        if rules.paired:
            hold_back_moves(arrays, state, row)
        for market in range(len(pairs)):
            if bars[row, market].stale and not bars[row, market].closing:
                pairs[market].wanted = pairs[market].position

    # A lone market is sized before its fees. A book, or a redemption, leaves room for them.
    after_costs = len(pairs) > 1 or fund.flow < 0.0 or fund.unpaid > 0.0
    fund.budget = rules.limit * max(fund.equity, 0.0)
    for _ in range(_MOST_ROUNDS):
        apply_caps(arrays, state, fund.budget, arrays.book[row].ceiling)
        wanted = movable = 0.0
        moving = False
        for market in range(len(pairs)):
            pair = pairs[market]
            wanted += pair.wanted * pair.price
            movable += pair.wanted if pair.free else 0.0
            moving |= pair.wanted != pair.position
        if not (after_costs and moving and movable):
            break
        allowed = rules.limit * (fund.equity + _fill(arrays, state, row, False))
        if wanted <= allowed * ROUNDING:
            break
        # Selling more costs more, so go a little past it.
        fund.budget = max(min(fund.budget, wanted) - 1.01 * (wanted - allowed), 0.0)


@compiled
def trade(arrays: BookArrays, state: BookState, row: int) -> None:
    """Move each pair to its `wanted`, pay for it, and settle with the venues."""
    pairs, fund = state.pairs, state.fund[0]
    held = _held(state)
    sold = bought = 0.0
    for market in range(len(pairs)):
        change = (pairs[market].wanted - pairs[market].position) * pairs[market].price
        sold, bought = sold + max(-change, 0.0), bought + max(change, 0.0)
    paid = _fill(arrays, state, row, True)
    fund.equity += paid

    owed = fund.unpaid + max(-fund.flow, 0.0)
    fund.forced_sale = fund.forced_cost = fund.unpaid = 0.0
    if owed > 0.0:
        fund.forced_sale = min(max(held - fund.budget - fund.excess, 0.0), sold)
        fund.forced_cost = -paid * fund.forced_sale / (sold + bought) if sold else 0.0
        lacking = _held(state) / arrays.rules.limit - max(fund.equity, 0.0) * (1 + 1e-9)
        fund.unpaid = min(max(lacking, 0.0), owed)
    if arrays.rules.margin == VENUE:
        margin.top_up(arrays, state, row)


@compiled
def _fill(arrays: BookArrays, state: BookState, row: int, commit: bool) -> float:
    """The cash flow of trading to each `wanted`, with spot netted by coin. `commit` books it."""
    pairs, sums, coins = state.pairs, state.sums, arrays.groups[BY_COIN]
    for coin in range(len(pairs)):
        sums[0, coin] = sums[1, coin] = 0.0
    for market in range(len(pairs)):
        change = pairs[market].wanted - pairs[market].position
        sums[1 if change > 0.0 else 0, coins[market]] += change
    paid = 0.0
    for market in range(len(pairs)):
        pair, coin = pairs[market], coins[market]
        change, net = pair.wanted - pair.position, sums[0, coin] + sums[1, coin]
        # The net trade's costs fall on the markets that traded its way.
        share = change / sums[1 if change > 0.0 else 0, coin] if change * net > 0.0 else 0.0
        bar, before = read_bar(arrays.bars, row, market, 0.0), read_pair(pair, 0.0)
        terms = arrays.terms[arrays.bars[row, market].period]
        spillover = terms.spot_share * (net - change)
        after, fill = trade_pair(before, bar, pair.wanted, terms, Netting(net, share), spillover)
        paid += after.equity
        if commit:
            write_pair(pair, after)
            pair.traded = traded(before, after, bar)
            for column, value in enumerate(fill):
                state.flows[market, FIRST_FILL + column] = value
            # A new short's margin goes with the order.
            posted = max(after.short - before.short, 0.0) * bar.perp * terms.initial_margin
            if arrays.rules.margin == VENUE:
                state.venues[arrays.groups[BY_VENUE, market]].balance += posted
    return paid


@inlined
def _held(state: BookState) -> float:
    held = 0.0
    for market in range(len(state.pairs)):
        held += state.pairs[market].position * state.pairs[market].price
    return held
