"""The trade at each bar: the best flow of capital from cash, through coins, to venues.

    cash → coin → venue → budget → cash

A market is the arc from its coin to its venue. It earns its forecast carry over a horizon, and
pays the perp's fee. A coin's arc pays the spot fee, so a move between venues never meets it.
"""

import math
from typing import NamedTuple

import numpy as np

from carrywise.jit import compiled, inlined
from carrywise.strategy.policies.joint.network import Network, best_flow
from carrywise.units import Flags, Floats, Ints

# The columns of `Outlook.costs`. Impact and crowding are for a unit of money.
SPOT_FEE, PERP_FEE, SPOT_LAMBDA, PERP_LAMBDA, FORCED_LAMBDA, CROWDING = range(6)
# The budget is three arcs: what may be bought, what may only be kept, and what must be sold.
_BUDGET_ARCS = 3
_CASH, _BUDGET = 0, 1  # nodes
_TOLERANCE = 1e-7  # a thousandth of a basis point
_UNWANTED = 1.0  # a cost that no carry outweighs
_SMALLEST_TRADE = 0.02  # of the limit: the price moves a smaller one away before it fills
# Of the room that theory leaves below the limit for a price that never trends.
_ROOM, _MOST_ROOM, _LEAST_CARRY = 0.7, 0.4, 0.005
_IMPACT_SPAN = 0.5  # the part of the horizon over which a trade's impact is reckoned
# The gap to a band's edge understates the way to go, as the edge moves on with the forecast.
_HASTE = 2.0
_PASSING_KAPPA = 50.0  # a year: how fast the chance of a passing gain goes


class Outlook(NamedTuple):
    """What is known at each traded bar: by row and market, or by row."""

    price: Floats
    tradable: Flags
    carry: Floats  # over cash, a year
    passing_gain: Floats
    price_volatility: Floats
    in_force: Ints  # the row of `costs`
    costs: Floats
    horizon: Floats  # years
    notional: Floats  # the exposure limit, in money
    unbought: Floats  # the two buffers for redemptions
    kept: Floats


class Layout(NamedTuple):
    """The network's arcs: coins, markets, venues, then the budget. Caps are shares of the limit."""

    coins: int  # how many there are, and so the first market's arc
    coin: Ints  # the arc of each market's coin
    venue: Ints  # and of its venue
    tail: Ints
    head: Ints
    cap: Floats


def layout(coin: Ints, venue: Ints, coin_caps: Floats, caps: Floats, venue_caps: Floats) -> Layout:
    """From each market's coin and venue, counted from 0, and the caps of all three."""
    coins, venues = 2 + np.arange(coin.max() + 1), 3 + coin.max() + np.arange(venue.max() + 1)
    budget = np.ones(_BUDGET_ARCS, dtype=np.int64)
    tail = np.concatenate([np.full(len(coins), _CASH), coins[coin], venues, _BUDGET * budget])
    head = np.concatenate([coins, venues[venue], np.full(len(venues), _BUDGET), _CASH * budget])
    cap = np.concatenate([coin_caps[: len(coins)], caps, venue_caps[: len(venues)], budget])
    return Layout(len(coins), coin, len(coins) + len(coin) + venue, tail, head, cap)


def bands(
    outlook: Outlook, arcs: Layout, rows: slice, shares: Floats, aversion: float, dt: float
) -> Floats:
    """The low edge, the high edge and the pace, by row and market, from `shares` held at the first.

    Later rows start from what the earlier ones' orders and prices will have made of them.
    """
    out = np.zeros((3, rows.stop - rows.start, len(shares)))
    out[1] = 1.0
    network = Network(arcs.tail, arcs.head, *np.zeros((6, len(arcs.cap))))
    _decide(outlook, arcs, rows.start, np.array(shares, dtype=float), aversion, dt, network, out)
    return out


@compiled
def _decide(
    outlook: Outlook,
    arcs: Layout,
    first: int,
    held: Floats,
    aversion: float,
    dt: float,
    network: Network,
    out: Floats,
) -> None:
    lambdas = np.empty(len(arcs.cap))
    for step in range(out.shape[1]):
        row = first + step
        if step:
            _drift(outlook, row, held)
        _set_markets(outlook, arcs, row, held, aversion, network, lambdas)
        earning = _set_budget(outlook, row, held, aversion, network)
        flow = best_flow(network, _TOLERANCE)
        target = flow[arcs.coins :]
        if not _worth_an_order(held, target):
            continue
        pace = _pace(outlook, row, arcs, network, flow, lambdas, earning)
        share = -math.expm1(-pace * dt)
        for market in range(len(held)):
            out[2, step, market] = pace
            if target[market] != held[market]:
                out[0 if target[market] > held[market] else 1, step, market] = target[market]
                held[market] += share * (target[market] - held[market])


@inlined
def _drift(outlook: Outlook, row: int, held: Floats) -> None:
    """Prices and flows move the shares, and the account sells what passes the limit."""
    shrunk, total = outlook.notional[row - 1] / outlook.notional[row], 0.0
    for market in range(len(held)):
        moved = outlook.price[row, market] / outlook.price[row - 1, market]
        held[market] *= shrunk * (moved if moved > 0 else 1.0)
        total += held[market]
    for market in range(len(held)):
        held[market] /= max(total, 1.0)


@compiled
def _set_markets(
    outlook: Outlook,
    arcs: Layout,
    row: int,
    held: Floats,
    aversion: float,
    network: Network,
    lambdas: Floats,
) -> None:
    """Fill in the arcs of the coins, the markets and the venues, and each one's λ."""
    horizon, notional, coins = outlook.horizon[row], outlook.notional[row], arcs.coins
    depth = np.zeros(coins)  # each coin's open interest, over the crowding charged
    for arc in range(len(lambdas)):
        network.held[arc] = network.low[arc] = network.curvature[arc] = 0.0
        network.fee[arc] = lambdas[arc] = 0.0
    # Backwards, so that a coin's spot leg is left with the costs of its first listed market.
    for market in range(len(held) - 1, -1, -1):
        arc, coin = coins + market, arcs.coin[market]
        for each in (arc, coin, arcs.venue[market]):
            network.held[each] += held[market]
        if outlook.in_force[row, market]:
            costs = outlook.costs[outlook.in_force[row, market]]
            network.fee[coin], lambdas[coin] = costs[SPOT_FEE], costs[SPOT_LAMBDA] * notional
            network.fee[arc], lambdas[arc] = costs[PERP_FEE], costs[PERP_LAMBDA] * notional
            network.curvature[arc] = horizon * (aversion + costs[CROWDING] * notional)
            depth[coin] += 1 / costs[CROWDING] if costs[CROWDING] else 0.0
    for coin in range(coins):
        network.curvature[coin] = horizon * notional / depth[coin] if depth[coin] else 0.0
    for arc in range(len(arcs.cap)):
        network.high[arc] = max(arcs.cap[arc], network.held[arc])
        network.gain[arc] = -network.curvature[arc] * network.held[arc]
        network.curvature[arc] += 2 * lambdas[arc] / (_IMPACT_SPAN * horizon)

    for market in range(len(held)):
        arc, carry = coins + market, outlook.carry[row, market]
        if not outlook.tradable[row, market]:
            network.low[arc] = network.high[arc] = held[market]
            continue
        # Keeping a volatile coin within the limit costs fees, and the carry on the room left.
        fee, earning = network.fee[arc] + network.fee[arcs.coin[market]], max(carry, 0.0)
        drag = outlook.price_volatility[row, market] * math.sqrt(2 * fee * earning)
        network.gain[arc] += horizon * (carry - min(drag, earning / 2))
        network.gain[arc] += outlook.passing_gain[row, market]


@compiled
def _set_budget(
    outlook: Outlook, row: int, held: Floats, aversion: float, network: Network
) -> float:
    """Fill in the budget's arcs, and give the carry of what is held.

    A price that rises pushes the book to the limit, where it must sell. With a round trip costing
    c, the room that loses least is σ √(c / carry). The part of it that is owed to the impact of a
    forced sale is kept free by selling ahead.
    """
    total = weights = carry = volatility = fee = forced = 0.0
    for market in range(len(held)):
        total += held[market]
        if outlook.tradable[row, market]:
            weight, costs = held[market] + 1e-6, outlook.costs[outlook.in_force[row, market]]
            own = outlook.price_volatility[row, market]
            weights += weight
            carry += weight * outlook.carry[row, market]
            volatility += weight * own
            fee += weight * (costs[SPOT_FEE] + costs[PERP_FEE])
            forced += weight * weight * own * costs[FORCED_LAMBDA] * outlook.notional[row]
    weights = max(weights, 1e-6)
    carry = max(carry / weights, _LEAST_CARRY)
    scale = _ROOM * volatility / weights / math.sqrt(carry)
    for_fees = min(scale * math.sqrt(2 * fee / weights), _MOST_ROOM)
    for_impact = min(scale * math.sqrt(forced / weights), _MOST_ROOM)
    bought = (1 - for_fees - for_impact) * (1 - outlook.unbought[row])
    most = (1 - for_impact) * (1 - outlook.kept[row])

    risk = outlook.horizon[row] * aversion
    network.held[-3] = min(total, bought)
    network.held[-2] = min(total, most) - network.held[-3]
    network.held[-1] = max(total - most, 0.0)
    network.high[-3] = bought
    network.high[-2], network.high[-1] = network.held[-2], network.held[-1]
    network.gain[-3], network.curvature[-3] = -risk * network.held[-3], risk
    network.gain[-2], network.gain[-1] = -risk * total, -_UNWANTED
    return carry


@inlined
def _worth_an_order(held: Floats, target: Floats) -> bool:
    """Whether a trade is large enough, or closes a position."""
    bought = sold = 0.0
    for market in range(len(held)):
        if target[market] == 0.0 < held[market]:
            return True
        bought += max(target[market] - held[market], 0.0)
        sold += max(held[market] - target[market], 0.0)
    return max(bought, sold) >= _SMALLEST_TRADE


@compiled
def _pace(
    outlook: Outlook,
    row: int,
    arcs: Layout,
    network: Network,
    flow: Floats,
    lambdas: Floats,
    carry: float,
) -> float:
    """The rate a year at which waiting costs as much as impact does: √(loss a year / Σ λ x²).

    All legs share it, so that a move between venues stays hedged and within the budget.
    """
    horizon, gain, passing, impact = outlook.horizon[row], 0.0, 0.0, 0.0
    for arc in range(len(flow) - 1):
        moved = flow[arc] - network.held[arc]
        own = lambdas[arc] * moved * moved
        impact += own
        gain += moved * (network.gain[arc] - network.curvature[arc] * moved / 2)
        gain += own / (_IMPACT_SPAN * horizon) - network.fee[arc] * abs(moved)
        if moved and 0 <= arc - arcs.coins < len(arcs.coin):
            passing += moved * outlook.passing_gain[row, arc - arcs.coins]
    loss = gain / horizon + _PASSING_KAPPA * max(min(passing, gain), 0.0)
    # The room for forced sales was sized so that being inside it costs about the carry.
    loss = max(loss, carry * (network.held[-1] - flow[-1]), 0.0)
    return _HASTE * math.sqrt(loss / impact) if impact > 0 else math.inf
