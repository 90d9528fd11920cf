"""Gather each market's forecast and costs, and hand the rule to the engine."""

import math

import numpy as np

from carrywise.data.book import by_market
from carrywise.strategy.costs import Costs
from carrywise.strategy.policies.allocation import Allocation, Holdings, rebalancing_rows
from carrywise.strategy.policies.base import Band
from carrywise.strategy.policies.book_context import BookContext
from carrywise.strategy.policies.context import staking_spread, thin_history
from carrywise.strategy.policies.joint import rule
from carrywise.strategy.policies.joint.forecast import (
    Signals,
    across_markets,
    forecast_funding,
    passing_gain,
    signals,
)
from carrywise.strategy.policies.sizing import planned_lambda, redemption_buffers
from carrywise.units import DAY, YEAR, Floats

# The horizon over which a trade must earn its cost, at this cost and this swing in funding.
_HORIZON, _USUAL_COST, _USUAL_SWING = 16 * DAY / YEAR, 0.0015, 0.05
_HORIZONS = (2 * DAY / YEAR, 90 * DAY / YEAR)
_USUAL_WAIT = 0.0125  # what waiting costs a year on a usual trade: 5% on a quarter of the limit


def joint_allocation(
    context: BookContext, name: str, full_carry: float, buffer: float, outlook: int
) -> Allocation:
    """`banded`, with these settings. It reports the carry that it forecasts over `outlook`."""
    known, first = _outlook(context, buffer), context.first
    (_, venue, coin, _), (caps, venue_caps, coin_caps, _) = context.groups, context.caps
    arcs = rule.layout(coin, venue, coin_caps, caps, venue_caps)

    def decide(row: int, stop: int, holdings: Holdings) -> Band:
        rows, dt = slice(row - first, stop - first), context.book.dt
        return Band(*rule.bands(known, arcs, rows, holdings.shares, full_carry, dt))

    owns = zip(context.book.names, context.contexts, strict=True)
    return Allocation(
        decide,
        rebalancing_rows(context.book, DAY),
        signals={
            "carry": known.carry + known.passing_gain * YEAR / outlook,
            "lasting_carry": known.carry,
            "passing_gain": known.passing_gain,
            "horizon_days": np.broadcast_to(known.horizon[:, None] * YEAR / DAY, known.carry.shape),
        },
        warnings=by_market([(market, thin_history(own, name)) for market, own in owns if own]),
    )


def _outlook(context: BookContext, buffer: float) -> rule.Outlook:
    book, shape = context.book, context.listed.shape
    time = book.time[context.first :]
    panels = np.full((len(Signals._fields), *shape), np.nan)
    price, carry = np.full(shape, np.nan), np.full(shape, np.nan)
    fresh, in_force = np.zeros(shape, dtype=np.bool_), np.zeros(shape, dtype=np.int64)
    table = [(math.nan,) * 6]
    for index, own in enumerate(context.contexts):
        if own is None:
            continue
        market, account, span = own.market, own.account, context.span(index)
        staking_spread(own, own.refits[0])  # refuses rates that begin too late
        carry[span, index] = account.staking_at(time[span]) - account.hurdle_at(time[span])
        carry[span, index] -= account.expected_loss
        price[span, index], fresh[span, index] = (
            market.spot[own.first :],
            ~market.stale[own.first :],
        )
        shift = span.start - own.first
        for refit in own.refits:
            rows = slice(refit.rows.start + shift, refit.rows.stop + shift)
            panels[:, rows, index] = signals(market, refit, account.delay)
            in_force[rows, index] = len(table)
            table.append(_planned(own.costs(refit), book.dt))
    found = Signals(*panels)
    carry += forecast_funding(found, context.groups[2])

    costs, notional = np.array(table), context.capital_at(time) * context.account.limit
    fee, lambda_ = (
        across_markets(costs[:, legs].sum(axis=1)[in_force], 0.0)
        for legs in ([rule.SPOT_FEE, rule.PERP_FEE], [rule.SPOT_LAMBDA, rule.PERP_LAMBDA])
    )
    lambda_ *= notional
    tradable = fresh & np.isfinite(carry)
    best = np.where(tradable, carry, 0.0).max(axis=1)
    buffers = redemption_buffers(
        context.account, context.start, time, book.interval, fee, lambda_, best
    )
    return rule.Outlook(
        price,
        tradable,
        carry,
        passing_gain(found),
        found.price_volatility,
        in_force,
        costs,
        _horizon(fee + np.sqrt(lambda_ * _USUAL_WAIT), across_markets(found.funding_swing, 0.0)),
        notional,
        *np.minimum(buffer * buffers, 1.0),
    )


def _planned(costs: Costs, dt: float) -> tuple[float, ...]:
    """A row of the rule's table of costs."""
    spot = planned_lambda(costs._replace(perp_lambda=0.0, perp_mu=0.0))
    # What the price pushes past the limit is sold within a bar, a usual move at a time.
    forced = costs.lambda_ * math.sqrt(math.pi / 2 / dt)
    perp = planned_lambda(costs._replace(spot_lambda=0.0, spot_mu=0.0))
    return costs.spot_fee, costs.perp_fee, spot, perp, forced, costs.crowding


def _horizon(cost: Floats, swing: Floats) -> Floats:
    """Years in which a trade must earn its cost.

    Under linear costs the carry that is worth a trade grows as the cube root of the cost, and so
    the horizon as its power of 2/3. Steady funding lengthens it, as waiting is then worth less.
    """
    ratio = (cost / _USUAL_COST) ** 2 * _USUAL_SWING / np.maximum(swing, 1e-9)
    return np.clip(_HORIZON * np.cbrt(np.nan_to_num(ratio, nan=1.0)), *_HORIZONS)
