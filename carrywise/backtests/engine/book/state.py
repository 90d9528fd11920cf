"""What a book carries from bar to bar, split by what owns it, and what its loop reads."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from carrywise.backtests.engine.cash_flows import FLOWS
from carrywise.backtests.engine.step import Bar, State
from carrywise.jit import inlined
from carrywise.units import Floats, Ints

Records = NDArray[np.void]
POOLED, VENUE, SPOT = range(3)
MARGIN_MODES = {"pooled": POOLED, "venue": VENUE, "spot": SPOT}
# The levels at which positions are capped. The last is the exposure limit itself.
BY_MARKET, BY_VENUE, BY_COIN, WHOLE = range(4)


def _record(floats: Sequence[str], ints: Sequence[str] = (), flags: Sequence[str] = ()) -> Any:
    kinds = ((floats, np.float64), (ints, np.int64), (flags, np.bool_))
    return np.dtype([(name, kind) for names, kind in kinds for name in names], align=True)


# One market in one bar. `period` is its row of the terms. Outside its span it is stale.
BAR = _record(
    [
        *("spot", "perp", "token", "mark", "mark_high", "funding", "staking"),
        *("open_interest", "forfeit", "write_off"),
    ],
    ["period"],
    ["stale", "closing", "closeout"],
)
# The book in one bar. Below 1, `ceiling` is the share of the limit left while it winds down.
BOOK_BAR = _record(["cash_rate", "flow", "ceiling"])
# A band as decided at a close, in shares of `scale` times the limit.
DECISION = _record(["low", "high", "share", "shift", "scale"])

# A market's pair. The last fields are workings of the current bar.
PAIR = _record(
    [*State._fields[1:], "wanted", "price", "margin", "maintenance", "traded"],
    flags=["free", "liquidated"],
)
# A venue's collateral, under venue margin.
COLLATERAL = _record(["balance", "in_transit"])
# The book's own. `unpaid` is redemptions still owed, and `failed` one that equity could not meet.
FUND = _record(
    [
        *("equity", "units", "unpaid", "failed", "flow", "excess"),
        *("budget", "liquidation_ratio", "forced_sale", "forced_cost"),
    ],
    ["clock"],
)


class Rules(NamedTuple):
    """The settings that hold for the whole book."""

    margin: int
    haircut: float
    limit: float
    delay: int
    paired: bool  # a hedge moves between venues only when both can fill


class BookArrays(NamedTuple):
    """A book as its loop reads it."""

    bars: Records  # a `BAR` by row and market
    book: Records  # a `BOOK_BAR` by row
    terms: Records
    groups: Ints  # by level and market, the group that it is in
    caps: Floats  # by level and group, in shares of the limit
    tiers: Floats  # by market and tier: the notional at which it begins, and its rate
    rules: Rules


class BookState(NamedTuple):
    """All that is carried between bars, in arrays that the phases change in place."""

    fund: Records  # one `FUND`
    pairs: Records
    venues: Records
    transfers: Floats  # top-ups on their way, by venue and by the bar of arrival, in a ring
    flows: Floats  # this bar's `FLOWS`, by market
    sums: Floats  # workings, by group


def opening_state(
    capital: float, positions: Floats, arrays: BookArrays, transfer_bars: int
) -> BookState:
    """A book that holds `positions`, hedged and fully margined, at the first bar."""
    markets, first = len(positions), arrays.bars[0]
    state = BookState(
        np.zeros(1, FUND),
        np.zeros(markets, PAIR),
        np.zeros(markets, COLLATERAL),
        np.zeros((markets, transfer_bars)),
        np.zeros((markets, len(FLOWS))),
        np.zeros((6, markets)),
    )
    state.fund["equity"] = state.fund["units"] = capital
    state.pairs["position"] = state.pairs["short"] = positions
    posted = positions * first["perp"] * arrays.terms["initial_margin"][first["period"]]
    state.venues["balance"] = np.bincount(arrays.groups[BY_VENUE], posted, markets)
    return state


@inlined
def read_bar(bars: Any, row: int, market: int, cash_rate: float) -> Bar:
    """A market's bar that closes at `row`."""
    last, now = bars[row - 1, market], bars[row, market]
    return Bar(
        last.spot,
        last.perp,
        last.token,
        now.spot,
        now.perp,
        now.token,
        now.mark,
        now.mark_high,
        now.funding,
        now.staking,
        cash_rate,
        now.open_interest,
        now.stale,
        now.closing,
        now.closeout,
        now.forfeit,
        now.write_off,
    )


@inlined
def read_pair(pair: Any, equity: float) -> State:
    """A market's pair, as the step knows it."""
    return State(
        equity, pair.position, pair.short, pair.transient_impact, pair.wait, pair.impact_paid
    )


@inlined
def write_pair(pair: Any, state: State) -> None:
    """Keep what the step made of a pair."""
    pair.position, pair.short, pair.wait = state.position, state.short, state.wait
    pair.transient_impact, pair.impact_paid = state.transient_impact, state.impact_paid
