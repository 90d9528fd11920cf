"""The account, for one bar. Backtests, Monte Carlo, sweeps and paper trading all run this.

Everything here is a pure function of floats, and every branch is a choice between two values.
Inlined into a loop over runs or paths, it therefore compiles to vector instructions.
"""

from typing import NamedTuple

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
    pressure: float = 0.0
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
    stale: bool
    closing: bool  # the last bar, which closes the position
    closeout: bool  # the venue closes the short, as in auto-deleveraging
    forfeit: float  # the share of the margin that is lost with it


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
    initial_margin: float  # 1 / leverage
    maintenance_margin: float
    liquidation_fee: float
    cash_rate: float
    delay: float
    spot_fee: float
    perp_fee: float
    spot_slippage: float  # λ / dt
    perp_slippage: float
    root_mu: float
    decay: float  # exp(-κ dt)
    funding_drag: float  # q times the integral of the decay over a bar


class Carry(NamedTuple):
    """Signed cash flows from holding through a bar."""

    basis: float
    staking: float
    funding: float
    interest: float
    impact: float  # funding lost to own displacement
    peg: float
    liquidation: float  # the forced close, its fee, and price moves while unhedged
    liquidated: bool


class Fill(NamedTuple):
    """Signed cash flows from trading at a bar's close."""

    spot_fee: float
    perp_fee: float
    spot_slippage: float
    perp_slippage: float
    impact: float
    traded: float  # the spot leg's notional


@inlined
def step(state: State, bar: Bar, order: Order, terms: Terms) -> tuple[State, Carry, Fill]:
    """Hold through the bar, then trade toward the band at its close."""
    state, carry = accrue(state, bar, terms)
    state, fill = trade(state, bar, target(state, bar, order, terms), terms)
    return state, carry, fill


@inlined
def accrue(state: State, bar: Bar, terms: Terms) -> tuple[State, Carry]:
    """Mark the position to the bar's close, and book what it earned."""
    held, short = state.position, state.short
    move = bar.spot - bar.last_spot
    margin = state.equity - held * bar.last_token
    basis = short * (move - (bar.perp - bar.last_perp))
    staking = held * bar.token * (bar.staking * terms.dt)
    idle = margin - short * bar.last_spot * terms.initial_margin
    interest = _max(idle, 0.0) * (terms.cash_rate * terms.dt)
    impact = -short * bar.mark * terms.funding_drag * terms.root_mu * state.pressure
    impact = _min(impact, state.impact_paid) if terms.bounded else impact
    peg = held * (bar.token - bar.last_token - move)

    # What the short may come to be worth before only the maintenance margin is left.
    ceiling = (margin + short * bar.last_perp) / (1.0 + terms.maintenance_margin)
    liquidated = terms.bounded & (short > 0.0) & (short * bar.mark_high > ceiling)
    # Never cheaper than the close: a gap through the liquidation price is no windfall.
    buy_back = _max(ceiling, short * bar.perp) * (1.0 + terms.liquidation_fee)
    liquidation = (held - short) * move + (short * bar.perp - buy_back if liquidated else 0.0)
    funding = short * (bar.mark * bar.funding)
    # It is unknown whether the short lived to the settlement, so it pays but does not receive.
    funding = _min(funding, 0.0) if liquidated else funding

    equity = state.equity + (basis + staking + funding + interest + impact + peg + liquidation)
    forfeited = bar.forfeit * _max(equity - held * bar.token, 0.0)
    closed = liquidated | bar.closeout
    after = State(
        equity - forfeited,
        held,
        0.0 if closed else short,
        state.pressure * terms.decay if abs(state.pressure) > NEGLIGIBLE else 0.0,
        terms.delay if closed else _max(state.wait - 1.0, 0.0),
        state.impact_paid - impact,
    )
    return after, Carry(
        basis, staking, funding, interest, impact, peg, liquidation - forfeited, liquidated
    )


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
    """Move both legs to `position`, and pay for it."""
    short = position if state.position == state.short else state.short
    bought = position - state.position
    spot_notional, perp_notional = abs(bought) * bar.token, abs(short - state.short) * bar.perp
    push = terms.root_mu * bought * bar.spot
    # Filled at the midpoint of the displacement. Equity is marked without it.
    impact = -push * (state.pressure + 0.5 * push)
    impact = _min(impact, state.impact_paid) if terms.bounded else impact
    fill = Fill(
        -terms.spot_fee * spot_notional,
        -terms.perp_fee * perp_notional,
        -terms.spot_slippage * spot_notional * spot_notional,
        -terms.perp_slippage * perp_notional * perp_notional,
        impact,
        spot_notional,
    )
    paid = fill.spot_fee + fill.perp_fee + fill.spot_slippage + fill.perp_slippage + fill.impact
    equity, pressure = state.equity + paid, state.pressure + push
    return State(equity, position, short, pressure, state.wait, state.impact_paid - impact), fill


@inlined
def displacement(state: State, terms: Terms) -> float:
    """How far the account's own trades have moved the basis."""
    return -terms.root_mu * state.pressure


@inlined
def _min(a: float, b: float) -> float:
    return a if a < b else b


@inlined
def _max(a: float, b: float) -> float:
    return a if a > b else b


@inlined
def _clip(value: float, low: float, high: float) -> float:
    return _min(_max(value, low), high)
