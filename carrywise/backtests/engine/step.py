"""The account, for one bar. Backtests, Monte Carlo, sweeps and paper trading all run this.

`accrue_pair`, `target` and `trade_pair` are one market's spot and short, wherever they are held.
`step` joins them into an account of one market on pooled margin, and `book/` into any other.

Everything here is a pure function of floats, and every branch is a choice between two values.
Inlined into a loop over runs or paths, it therefore compiles to vector instructions.
"""

from typing import NamedTuple

from carrywise.backtests.engine.cash_flows import Carry, Closeout, Fill, total
from carrywise.jit import inlined

# Exponential decay never reaches zero, and arithmetic on subnormal numbers is slow.
DUST = 1e-12
NEGLIGIBLE = 1e-100


class State(NamedTuple):
    """What the account carries from one bar to the next."""

    equity: float
    position: float = 0.0  # coins held
    short: float = 0.0  # coins short: equal to the position, or zero once the venue closed it
    # Own past trades, each times √μ, decayed at κ. The basis is displaced by -√μ times this.
    # Splitting μ so keeps a round trip from gaining when a refit changes μ.
    transient_impact: float = 0.0
    wait: float = 0.0  # bars until an unhedged spot leg may be sold
    # What own impact has cost so far. It may give that back, but no more: left free, a large
    # account that rebalances into a rally would be paid for the funding it pushed up.
    impact_paid: float = 0.0


class Bar(NamedTuple):
    """The market over one bar. The token is the coin that is held, staked or not."""

    last_spot: float
    last_perp: float
    last_token: float
    spot: float
    perp: float
    token: float
    mark: float
    mark_high: float
    funding: float  # the sum of the rates settled
    staking: float  # a year
    cash_rate: float  # a year, as known at the bar's open
    open_interest: float  # in coins, one side. Infinite where unknown
    stale: bool
    closing: bool  # the last bar, which closes the position
    closeout: bool  # the venue closes the short, as in auto-deleveraging
    forfeit: float  # the share of the margin that is lost with it
    write_off: float  # the share of the coins held that is lost


class Order(NamedTuple):
    """The band in force, and the share of the way to its nearer edge to cover in this bar."""

    low: float
    high: float
    share: float
    shift: float


class Terms(NamedTuple):
    """The account's settings and costs, worked out for one length of bar."""

    dt: float
    # False in the paper's experiment: bands are in coins, with no limit and no liquidation.
    bounded: bool
    limit: float
    initial_margin: float  # cash tied up beside a unit of notional: 1 / leverage, or the haircut
    maintenance_margin: float
    liquidation_fee: float
    crowding: float
    delay: float
    spot_fee: float
    perp_fee: float
    spot_slippage: float  # λ / dt
    perp_slippage: float
    root_mu: float
    decay: float  # exp(-κ dt)
    funding_drag: float  # q times the integral of the decay over a bar
    spot_share: float = 0.0  # the spot leg's part of μ


class Backing(NamedTuple):
    """What the rest of the account means for one market's short, over one bar."""

    margin: float  # all that stands behind it: what a liquidation counts and a failed venue keeps
    cross_margin: float  # what other shorts on the same margin lend it, or take from it
    maintenance_margin: float
    idle: float  # cash that earns interest
    open_interest_share: float


class Netting(NamedTuple):
    """A coin's spot trade, over all its markets."""

    bought: float  # coins, net
    share: float  # the part of its costs that this market bears


@inlined
def step(state: State, bar: Bar, order: Order, terms: Terms) -> tuple[State, Carry, Closeout, Fill]:
    """Hold through the bar, then trade toward the band at its close."""
    state, carry, closeout = accrue(state, bar, terms)
    state, fill = trade(state, bar, target(state, bar, order, terms), terms)
    return state, carry, closeout, fill


@inlined
def accrue(state: State, bar: Bar, terms: Terms) -> tuple[State, Carry, Closeout]:
    """`accrue_pair` for a market that is the whole account: all its cash is margin."""
    cash = state.equity - state.position * bar.last_token
    idle = cash - state.short * bar.last_spot * terms.initial_margin
    share = state.short * (1.0 / bar.open_interest)
    return accrue_pair(state, bar, terms, Backing(cash, 0.0, terms.maintenance_margin, idle, share))


@inlined
def accrue_pair(
    state: State, bar: Bar, terms: Terms, backing: Backing
) -> tuple[State, Carry, Closeout]:
    """Mark the position to the bar's close, and book what it earned."""
    held, short = state.position, state.short
    move = bar.spot - bar.last_spot
    impact = -short * bar.mark * terms.funding_drag * terms.root_mu * state.transient_impact
    impact = _min(impact, state.impact_paid) if terms.bounded else impact

    # What the short may come to be worth before only the maintenance margin is left.
    ceiling = backing.margin + backing.cross_margin + short * bar.last_perp
    ceiling /= 1.0 + backing.maintenance_margin
    liquidated = terms.bounded & (short > 0.0) & (short * bar.mark_high > ceiling)
    # Never cheaper than the close: a gap through the liquidation price is no windfall.
    buy_back = _max(ceiling, short * bar.perp) * (1.0 + terms.liquidation_fee)
    forced = short * bar.perp - buy_back if liquidated else 0.0
    carry = Carry(
        basis=short * (move - (bar.perp - bar.last_perp)),
        staking=held * bar.token * (bar.staking * terms.dt),
        funding=funding_payment(short, bar.mark, bar.funding, liquidated),
        interest=_max(backing.idle, 0.0) * (bar.cash_rate * terms.dt),
        impact=impact,
        peg=held * (bar.token - bar.last_token - move),
        crowding=-terms.crowding * backing.open_interest_share * short * (bar.mark * terms.dt),
    )

    left = backing.margin + short * (bar.last_perp - bar.perp) + carry.funding + forced
    lost = bar.forfeit * _max(left, 0.0) + bar.write_off * held * bar.token
    liquidation = (held - short) * move + forced - lost
    closed = liquidated | bar.closeout
    lingers = abs(state.transient_impact) > NEGLIGIBLE
    after = State(
        state.equity + (total(carry) + liquidation),
        held,
        0.0 if closed else short,
        state.transient_impact * terms.decay if lingers else 0.0,
        terms.delay if closed else _max(state.wait - 1.0, 0.0),
        state.impact_paid - impact,
    )
    return after, carry, Closeout(liquidation, liquidated)


@inlined
def funding_payment(short: float, mark: float, rate: float, liquidated: bool) -> float:
    """It is unknown whether a liquidated short lived to the settlement: it pays, but gets none."""
    payment = short * (mark * rate)
    return _min(payment, 0.0) if liquidated else payment


@inlined
def target(state: State, bar: Bar, order: Order, terms: Terms) -> float:
    """The position to hold after this bar's fill."""
    held = state.position
    lean = order.shift * displacement(state, terms)
    low, high, size = order.low + lean, order.high + lean, 1.0
    if terms.bounded:
        low, high = _clip(low, 0.0, 1.0), _clip(high, 0.0, 1.0)
        size = terms.limit * _max(state.equity, 0.0) / _max(bar.spot, bar.token)
    wanted = held + order.share * (_clip(held, low * size, high * size) - held)
    wanted = _min(wanted, size) if terms.bounded else wanted
    wanted = wanted if abs(wanted) > DUST * size else 0.0
    if held != state.short:
        wanted = held if state.wait > 0.0 else 0.0
    wanted = held if bar.stale else wanted
    return 0.0 if bar.closing else wanted


@inlined
def trade(state: State, bar: Bar, position: float, terms: Terms) -> tuple[State, Fill]:
    """`trade_pair` for a market that is alone in its coin."""
    return trade_pair(state, bar, position, terms, Netting(position - state.position, 1.0), 0.0)


@inlined
def trade_pair(
    state: State, bar: Bar, position: float, terms: Terms, spot: Netting, spillover: float
) -> tuple[State, Fill]:
    """Move both legs to `position`, and pay for it.

    `spillover` is the coins of own trading that would move this market's basis as far as the
    spot trades of the coin's other markets do.
    """
    short = position if state.position == state.short else state.short
    bought = position - state.position
    spot_notional, perp_notional = abs(spot.bought) * bar.token, abs(short - state.short) * bar.perp
    own = terms.root_mu * bought * bar.spot
    push = terms.root_mu * (bought + spillover) * bar.spot
    # Filled at the midpoint of the displacement. Equity is marked without it.
    impact = -own * (state.transient_impact + 0.5 * push)
    impact = _min(impact, state.impact_paid) if terms.bounded else impact
    fill = Fill(
        fee_spot=-terms.spot_fee * spot_notional * spot.share,
        fee_perp=-terms.perp_fee * perp_notional,
        slippage_spot=-terms.spot_slippage * spot_notional * spot_notional * spot.share,
        slippage_perp=-terms.perp_slippage * perp_notional * perp_notional,
        fill_impact=impact,
    )
    equity, moved = state.equity + total(fill), state.transient_impact + push
    return State(equity, position, short, moved, state.wait, state.impact_paid - impact), fill


@inlined
def traded(before: State, after: State, bar: Bar) -> float:
    """The notional of a trade, on one leg."""
    return abs(after.position - before.position) * bar.token


@inlined
def displacement(state: State, terms: Terms) -> float:
    """How far the account's own trades have moved the basis."""
    return -terms.root_mu * state.transient_impact


@inlined
def _min(a: float, b: float) -> float:
    return a if a < b else b


@inlined
def _max(a: float, b: float) -> float:
    return a if a > b else b


@inlined
def _clip(value: float, low: float, high: float) -> float:
    return _min(_max(value, low), high)
