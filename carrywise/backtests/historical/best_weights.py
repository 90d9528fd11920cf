"""A book's best weights for each day, knowing all funding: one linear programme over the run.

It maximises carry less fees, with spot netted by coin, within the caps. Impact and crowding are
quadratic, and enter as piecewise linear costs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from carrywise.backtests.engine.book.inputs import make_book_arrays
from carrywise.backtests.engine.book.state import BY_COIN, WHOLE
from carrywise.backtests.stats.metrics import day_rows
from carrywise.errors import CarrywiseError
from carrywise.strategy.policies.allocation import Allocation
from carrywise.strategy.policies.base import Band
from carrywise.strategy.policies.book_context import BookContext
from carrywise.units import Floats, Ints

# A weight that stands may drift within these shares of itself, to spare fees.
DRIFT = (0.8, 1.25)
# A move is spread over as much of a day as keeps it to about this slippage.
SLIPPAGE = 1e-4
# What the price pushes past the limit is sold in one bar. Where the whole limit would slip this
# much in one, this share of it is left free.
_DEAR, _MOST_ROOM = 0.1, 0.1
_BREAKS = np.array([0.0, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0])  # in shares of the limit
_UNFELT = 1e-5  # a quadratic cost below this, on the whole limit, is taken as linear


class Problem(NamedTuple):
    """By day and market, for a share w of the limit. A cost is a pair: a w + b w²."""

    holding: tuple[Floats, Floats]  # the carry is a negative cost
    perp: tuple[Floats, Floats]  # of a trade at the day's start. One more row closes the book
    spot: tuple[Floats, Floats]  # likewise, by coin
    allowed: Any  # whether the market is listed all day
    groups: Ints  # as in `BookContext`
    caps: Floats
    diluted: Any = 1.0  # by day, what the flows leave of a weight by the next


def best_allocation(context: BookContext) -> Allocation:
    """Follow the best weights, deciding early enough for each fill to land where it is wanted."""
    edges = day_rows(context.book.time[context.first :])
    problem, slippage = _problem(context, edges)
    room = _MOST_ROOM * min(slippage / _DEAR, 1)
    caps = problem.caps.copy()
    caps[WHOLE] -= room
    daily = best_weights(problem._replace(caps=caps))
    rows, day = edges[-1] + 1, int(np.diff(edges).max())
    ramp = min(max(math.ceil(slippage / SLIPPAGE), 1), day)
    # The weight after each row's fill, with each move spread evenly around its day's start.
    wanted = np.arange(rows)[:, None] + context.account.delay + np.arange(ramp) - ramp // 2
    weights = np.zeros((rows, daily.shape[1]))
    for shifted in wanted.T:
        weights += daily[np.clip(np.searchsorted(edges, shifted, "right") - 1, 0, len(daily) - 1)]
    weights /= ramp
    weights *= np.minimum(np.arange(1, rows + 1) / ramp, 1)[:, None]
    money = weights * context.capital_at(context.book.time[context.first :])[:, None]
    change, rounding = np.diff(money, axis=0, prepend=0), 1e-9 * money
    low = weights * np.where(change > rounding, 1.0, DRIFT[0])
    fits = np.clip((1 - room) / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9), 1, DRIFT[1])
    high = weights * np.where(change < -rounding, 1.0, fits)
    # What had drifted is not made up in one bar either.
    pace = math.inf if ramp == 1 else 4 / (ramp * context.book.dt)
    return Allocation(lambda row, stop, holdings: Band(low, high, pace))


def best_weights(problem: Problem) -> Floats:
    """The shares of the limit, by day and market, that cost least over the whole run."""
    from scipy import sparse
    from scipy.optimize import linprog

    days, markets = problem.allowed.shape
    members = [np.eye(group.max() + 1)[group].T for group in problem.groups]
    move = sparse.eye(days + 1, days) - sparse.diags(
        np.ones(days) * problem.diluted, -1, (days + 1, days)
    )
    # Each of these quantities is a sum of pieces, each dearer than the one before.
    costed = (
        (sparse.eye(days * markets), problem.holding, [1]),
        (sparse.kron(move, np.eye(markets)), problem.perp, [1, -1]),
        (sparse.kron(move, members[BY_COIN]), problem.spot, [1, -1]),
    )
    costs, most, pieces = [np.zeros(days * markets)], [problem.allowed.ravel() * 1.0], []
    for _, (linear, square), signs in costed:
        breaks = _BREAKS if square.max() > _UNFELT else _BREAKS[[0, -1]]
        slopes = linear.ravel() + np.outer(breaks[:-1] + breaks[1:], square.ravel())
        costs += [slopes.ravel()] * len(signs)
        most += [np.repeat(np.diff(breaks), linear.size)] * len(signs)
        pieces.append(sparse.kron([np.repeat(signs, len(slopes))], sparse.eye(linear.size)))
    sums = sparse.hstack([sparse.vstack([each[0] for each in costed]), -sparse.block_diag(pieces)])
    caps = np.concatenate([cap[: len(m)] for cap, m in zip(problem.caps, members, strict=True)])
    held = sparse.kron(sparse.eye(days), np.vstack(members), "csr")
    held.resize(held.shape[0], sums.shape[1])
    upper = np.concatenate(most)
    found = linprog(
        np.concatenate(costs) * 1e4,  # in bp, as the solver's tolerances are absolute
        held,
        np.tile(caps, days),
        sums,
        np.zeros(sums.shape[0]),
        np.column_stack([np.zeros(len(upper)), upper]),
    )
    if not found.success:
        raise CarrywiseError(f"No weights were found: {found.message} Leave out --hindsight.")
    return np.round(found.x[: days * markets], 9).reshape(days, markets)


def _problem(context: BookContext, edges: Ints) -> tuple[Problem, float]:
    """The programme for days between these rows, and the slippage of the whole limit in a bar."""
    arrays, account, dt = make_book_arrays(context), context.account, context.book.dt
    bars, coins = arrays.bars, context.groups[BY_COIN]
    time = context.book.time[context.first :]
    notional = (context.capital_at(time) * account.limit)[:, None]

    def term(name: str, rows: Any = slice(None)) -> Floats:
        return arrays.terms[name][bars["period"][rows]]

    def by_day(values: Floats) -> Floats:
        return np.add.reduceat(values[1:], edges[:-1])

    hurdle = arrays.book["cash_rate"][:, None] / account.limit
    carry = by_day(bars["funding"] + (bars["staking"] - hurdle) * dt)
    # As if the coin's other markets were as crowded as this one.
    crowding = by_day(term("crowding") * notional / (bars["open_interest"] * bars["spot"]) * dt)
    size, spread = notional[edges], np.diff(edges).max()
    push = term("root_mu", edges) ** 2 / 2 * size
    share = term("spot_share", edges)
    perp = [
        term("perp_fee", edges),
        term("perp_slippage", edges) * size / spread + push * (1 - share),
    ]
    spot = [term("spot_fee", edges), term("spot_slippage", edges) * size / spread + push * share]
    # A coin's markets agree on its spot costs, and those that are not listed say 0.
    spot = [np.column_stack([c[:, coins == k].max(axis=1) for k in np.unique(coins)]) for c in spot]
    for cost in (*perp, *spot):
        cost[-1] *= account.ending != "none"
    # Building a position of N loses (μ q / κ) N² / 2 of funding, which selling gives back. So only
    # what is never sold counts, and what new holders come to share in.
    diluted = size[:-1, 0] / size[1:, 0]
    kept = np.maximum(1 - diluted, 0)
    kept[-1] = account.ending == "none"
    lasting = term("funding_drag", edges) / np.maximum(1 - term("decay", edges), 1e-12)
    crowding += (push * lasting)[:-1] * kept[:, None]
    listed = context.listed[edges]
    slippage = (term("spot_slippage", edges) + term("perp_slippage", edges)) * size
    problem = Problem(
        (-carry, crowding),
        (perp[0], perp[1]),
        (spot[0], spot[1]),
        listed[:-1] & listed[1:],
        context.groups,
        context.caps,
        diluted,
    )
    return problem, float(np.median(slippage[listed]))
