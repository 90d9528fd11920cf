"""The trades from a book's positions to its bands: paired up, and priced by the engine."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carrywise.backtests.engine.book.loop import BY_MARKET, Record, advance, store
from carrywise.backtests.engine.book.state import BY_COIN, DECISION, BookArrays, opening_state
from carrywise.backtests.engine.cash_flows import FLOWS
from carrywise.strategy.policies.allocation import Decisions
from carrywise.strategy.policies.book_context import BookContext
from carrywise.units import DAY, YEAR, Floats

_MOST_CELLS = 400_000  # bars times markets over which the trades are followed, to keep memory small
_DUST = 1e-9  # of equity
_SPOT_IMPACT, _OTHER_IMPACT = ("slippage_spot",), ("slippage_perp", "impact", "fill_impact")


@dataclass(frozen=True)
class BookTrade:
    """Capital that goes from one market to another. None stands for cash.

    `kind` is "buy", "sell", "move" between two venues of a coin, which trades only the two perps,
    or "switch" between coins. Money is in the quote currency.
    """

    kind: str
    source: str | None
    destination: str | None
    coins_sold: float
    coins_bought: float
    notional: float
    fees: float
    slippage: float  # all own impact, with the funding that it costs
    cost: float
    gain: float | None  # in carry a year, after crowding
    payback_days: float | None


class Route(NamedTuple):
    """Where the bands lead at today's prices, by market."""

    target: Floats  # coins, at the end of the way
    next_bar: Floats  # and after one bar
    spot_slippage: Floats
    other_impact: Floats


def follow(
    said: Decisions, arrays: BookArrays, context: BookContext, equity: float, coins: Floats
) -> Route:
    """Ask the engine, on bars in which prices stand still and nothing is earned."""

    def fill(decided: Decisions, bars: int, *switched_off: str) -> tuple[Floats, Floats]:
        still, whole = (np.repeat(each[-1:], bars + 1, axis=0) for each in arrays[:2])
        for name in ("mark_high", "funding", "staking", "closing", "closeout", "write_off"):
            still[name] = 0
        whole["cash_rate"], whole["flow"], terms = 0.0, 0.0, arrays.terms.copy()
        for name in ("crowding", *switched_off):
            terms[name] = 0.0
        calm = arrays._replace(
            bars=still, book=whole, terms=terms, rules=arrays.rules._replace(delay=0)
        )
        record, decisions = Record.empty(*still.shape), np.zeros(still.shape, DECISION)
        store(decided, decisions, context.book.dt)
        advance(calm, opening_state(equity, coins, calm, 0), decisions, 1, bars + 1, record)
        return record.markets[BY_MARKET.index("position"), 1], -record.totals

    at_once = said._replace(pace=np.full((1, 1), np.inf))
    target, _ = fill(at_once, 1, "spot_slippage", "perp_slippage", "root_mu")
    # The move in the basis goes on costing funding long after the trade is done.
    bars = max(min(YEAR // context.book.interval, _MOST_CELLS // len(coins)), 1)
    next_bar, paid = fill(said, bars)
    spot, other = (
        paid[:, list(map(list(FLOWS).index, names))].sum(axis=1)
        for names in (_SPOT_IMPACT, _OTHER_IMPACT)
    )
    return Route(target, next_bar, spot, other)


def list_trades(
    route: Route,
    arrays: BookArrays,
    context: BookContext,
    equity: float,
    coins: Floats,
    carry: Floats,
) -> list[BookTrade]:
    """The way as separate trades, whose costs add up to the whole's."""
    now, coin, names = arrays.bars[-1], arrays.groups[BY_COIN], context.book.names
    terms, price = arrays.terms[now["period"]], now["token"]
    change = (route.target - coins) * price
    change[abs(change) < _DUST * equity] = 0.0

    def by_coin(values: Floats) -> Floats:
        return np.bincount(coin, values)[coin]

    # Crowding is quadratic, so its slope half way gives the change in it exactly.
    known = np.isfinite(now["open_interest"])
    short, open_interest = known * (coins + route.target) / 2, now["open_interest"]
    pooled = _over(by_coin(short), by_coin(np.where(known, open_interest, 0.0)))
    carry = carry - known * terms["crowding"] * (short / open_interest + pooled)

    # Costs for a unit of money. A market that stands still bears the impact of its coin's spot.
    perp_fee, perp_impact = (
        terms["perp_fee"] * now["perp"] / price,
        _over(route.other_impact, change),
    )
    standing = np.where(change == 0, route.other_impact, 0.0)
    spot_impact = _over(by_coin(route.spot_slippage + standing), by_coin(change))

    trades = []
    for source, destination, money in _pair(change, coin, carry):
        legs = [market for market in (source, destination) if market is not None]
        moves = len(legs) == 2 and coin[source] == coin[destination]
        spot_legs = [] if moves else legs
        fees = money * float(perp_fee[legs].sum() + terms["spot_fee"][spot_legs].sum())
        slippage = money * float(perp_impact[legs].sum() + spot_impact[spot_legs].sum())
        lost, won = (0.0 if each is None else float(carry[each]) for each in (source, destination))
        gain, cost = money * (won - lost), fees + slippage
        kind = "buy" if source is None else "sell" if destination is None else "switch"
        trades.append(
            BookTrade(
                "move" if moves else kind,
                None if source is None else names[source],
                None if destination is None else names[destination],
                0.0 if source is None else money / float(price[source]),
                0.0 if destination is None else money / float(price[destination]),
                money,
                fees,
                slippage,
                cost,
                gain if np.isfinite(gain) else None,
                max(cost, 0.0) / gain * YEAR / DAY if gain > 0 else None,
            )
        )
    return trades


def _pair(
    change: Floats, coin: Floats, carry: Floats
) -> Iterator[tuple[int | None, int | None, float]]:
    """Match sales with purchases: within each coin first, then across, and the rest with cash."""
    left, best_first = change.copy(), [int(each) for each in np.argsort(-carry, kind="stable")]
    dust = 1e-9 * abs(change).max()
    for across in (False, True):
        for source in reversed(best_first):
            for destination in best_first:
                money = float(min(-left[source], left[destination]))
                if money > dust and (across or coin[source] == coin[destination]):
                    left[source] += money
                    left[destination] -= money
                    yield source, destination, money
    yield from ((each, None, -float(left[each])) for each in best_first[::-1] if left[each] < -dust)
    yield from ((None, each, float(left[each])) for each in best_first if left[each] > dust)


def _over(amount: Floats, size: Floats) -> Floats:
    return np.divide(amount, abs(size), out=np.zeros(len(size)), where=size != 0)
