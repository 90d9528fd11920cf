"""A forecast of what holding pays, from past funding and the basis.

A state-space model in innovations form: each state moves toward each new observation by a share
that its half-life sets. Heavy tails are met by limiting how far one surprise can pull. Funding
has a slow and a fast state, and so has the basis. The slow state of funding is taken to last.
The others pass, and a regression finds what each goes on to pay before it has gone.
"""

import math
from typing import NamedTuple

import numpy as np

from carrywise.data.market import Market, yearly_funding
from carrywise.jit import compiled
from carrywise.strategy.estimation.fit import FEWEST, mean_basis, require_history
from carrywise.strategy.estimation.schedule import Refit
from carrywise.units import DAY, HOUR, YEAR, Floats, Ints

# Half-lives of the states, and of the weight that a fit gives to its history.
_SLOW_FUNDING, _FAST_FUNDING, _SLOW_BASIS, _FAST_BASIS = 4 * DAY, 36 * HOUR, 7 * DAY, 2 * HOUR
_MEMORY, _PRICE_MEMORY = 90 * DAY, 30 * DAY
# The largest surprises that count in full: in funding a year, and in usual moves of the basis.
_FUNDING_SURPRISE, _BASIS_SURPRISE = 0.25, 5.0
_HORIZON = 3 * DAY  # over which the passing states pay
PASSING_KAPPA = 150.0
# What fast funding, the fast basis and the noise pay: at least, with no history, and at most.
_PAYS = np.array([[0.5 * DAY / YEAR, 0, 0], [DAY / YEAR, 0.5, 0], [DAY / YEAR, 2, 1]])
_PRIOR_WEIGHT = 5 * DAY
# Funding can rest on its point mass for months. That is no promise that it will stay there.
_LEAST_VOLATILITY, _LEAST_BASIS_MOVE = 0.05, 0.5e-4
_SLOW_KAPPAS = (2.0, 8.0)  # a year of history cannot tell more


class States(NamedTuple):
    """Funding a year and the basis, as filtered up to each bar."""

    slow_funding: Floats
    fast_funding: Floats
    slow_basis: Floats
    fast_basis: Floats
    basis: Floats

    def passing(self, basis_move: float) -> Floats:
        """Fast funding and the fast basis, each over its slow state, and the noise on top."""
        largest = 2 * _BASIS_SURPRISE * basis_move
        noise = np.clip(self.basis - self.fast_basis, -largest, largest)
        return np.array(
            [self.fast_funding - self.slow_funding, self.fast_basis - self.slow_basis, noise]
        )


class Dynamics(NamedTuple):
    """What a refit finds. Rates are a year, and the rest are fractions of the notional."""

    mean_funding: float
    slow_kappa: float
    slow_volatility: float
    funding_pays: float  # in years
    basis_pays: float
    noise_pays: float
    passing_deviation: float
    noise_deviation: float
    basis_move: float  # in one bar, usually
    price_volatility: float


class Forecast(NamedTuple):
    """For each bar of a refit: funding that lasts, and what is paid once for being in now."""

    dynamics: Dynamics
    funding: Floats
    passing: Floats
    noise: Floats


def forecast(market: Market, refit: Refit, delay: int) -> Forecast:
    """The forecast at each bar of a refit, for orders that fill `delay` bars later."""
    fit, start = refit.shared(("forecast", delay), lambda: _fit(refit, delay))
    # Filtering on from the refit gives the same numbers whichever bars are asked for.
    since = _track(market[market.row(refit.time + 1) : refit.rows.stop], start, fit.basis_move)
    rows = refit.rows.stop - refit.rows.start
    states = States(*np.column_stack([start, since])[:, -rows:])
    funding, basis, noise = states.passing(fit.basis_move)
    passing = fit.funding_pays * funding + fit.basis_pays * basis
    return Forecast(fit, states.slow_funding, passing, fit.noise_pays * noise)


def _fit(refit: Refit, delay: int) -> tuple[Dynamics, Floats]:
    """The dynamics over the history, and the states at its end."""
    history = refit.history
    rates = yearly_funding(history)
    require_history(refit, int(np.count_nonzero(~history.stale)), len(rates))
    weights = np.exp2((history.time - refit.time) / _MEMORY)
    move = max(_deviation(np.diff(history.basis), weights), _LEAST_BASIS_MOVE)
    funding, basis = np.median(rates[:FEWEST]), np.median(history.basis[:FEWEST])
    states = _track(history, np.array([funding, funding, basis, basis, basis]), move)

    slow, lag = states.slow_funding, min(max(14 * DAY // history.interval, 1), len(history) // 2)
    volatility = _deviation(slow[lag:] - slow[:-lag], weights) / math.sqrt(lag * history.dt)
    volatility = max(volatility, _LEAST_VOLATILITY)
    mean = float(np.median(rates))
    kappa = np.clip(volatility**2 / (2 * np.mean((slow - mean) ** 2) + 1e-12), *_SLOW_KAPPAS)

    passing = states.passing(move)
    pays = _regress(history, slow, passing, weights, delay)
    dynamics = Dynamics(
        mean,
        float(kappa),
        volatility,
        *(float(pays[0]), float(pays[1]), float(pays[2])),
        _deviation(pays[0] * passing[0] + pays[1] * passing[1], weights),
        _deviation(pays[2] * passing[2], weights),
        move,
        _price_volatility(history),
    )
    return dynamics, np.array([state[-1] for state in states])


def _regress(history: Market, slow: Floats, passing: Floats, weights: Floats, delay: int) -> Floats:
    """What a unit of each passing state paid after the fill: the fall in the basis, and the
    funding beyond the slow state.

    Bars on which a state is extreme count for less, so that one crash does not set the answer.
    """
    least, prior, most = _PAYS
    ahead, stride = max(_HORIZON // history.interval, 1), max(HOUR // history.interval, 1)
    rows = np.arange(0, len(history) - 2 * ahead - delay, stride)
    fills, span = rows + delay, ahead * history.interval
    times, paid = history.time[fills], np.cumsum(history.funding)
    later = mean_basis(history, times + span // 2, times + span * 3 // 2)
    extra = paid[fills + ahead] - paid[fills] - slow[rows] * span / YEAR
    outcome = history.basis[fills] - later + extra
    known = ~(np.isnan(outcome) | history.stale[rows] | history.stale[fills])
    rows, outcome = rows[known], outcome[known]

    scale = np.array([_deviation(state, weights) for state in passing]) + 1e-9
    states = passing[:, rows] / scale[:, None]
    extreme = np.maximum(np.abs(states).max(axis=0) / 3, 1)
    weighted = states * weights[rows] / extreme**2
    ridge = _PRIOR_WEIGHT / (stride * history.interval)
    moments = weighted @ states.T + ridge * np.eye(len(scale))
    found = np.linalg.lstsq(moments, weighted @ outcome + ridge * prior * scale, rcond=None)[0]
    return np.clip(found / scale, least, most)


def _price_volatility(history: Market) -> float:
    """From returns over an hour or more, as ticks and old quotes distort shorter ones."""
    lag = min(max(HOUR // history.interval, 1), len(history) // 2)
    returns = np.log(history.spot[lag:] / history.spot[:-lag])
    weights = np.exp2((history.time[lag:] - history.time[-1]) / _PRICE_MEMORY)
    return math.sqrt(np.average(returns**2, weights=weights) / (lag * history.dt))


def _track(market: Market, start: Floats, basis_move: float) -> States:
    """The states at each bar, from those before the first. A stale bar teaches nothing."""
    rates, intervals = yearly_funding(market), market.settlement_interval
    settled = np.searchsorted(market.settlement_time, market.time, side="right")
    basis, good = np.array(market.basis), ~market.stale

    def of_funding(state: float, half_life: int, surprise: float) -> Floats:
        after = _filter(rates, _gain(intervals, half_life), state, surprise)
        return np.append(state, after)[settled]

    def of_basis(state: float, half_life: int) -> Floats:
        gains = good * _gain(market.interval, half_life)
        return _filter(basis, gains, state, _BASIS_SURPRISE * basis_move)

    return States(
        of_funding(start[0], _SLOW_FUNDING, _FUNDING_SURPRISE),
        of_funding(start[1], _FAST_FUNDING, math.inf),
        of_basis(start[2], _SLOW_BASIS),
        of_basis(start[3], _FAST_BASIS),
        basis,
    )


def _gain(elapsed: Ints | int, half_life: int) -> Floats:
    return 1 - np.exp2(-np.asarray(elapsed) / half_life)


def _deviation(values: Floats, weights: Floats) -> float:
    """The standard deviation about zero that the mean size implies, if the values are normal."""
    size = np.average(np.abs(values), weights=weights[-len(values) :])
    return math.sqrt(math.pi / 2) * float(size)


@compiled
def _filter(values: Floats, gains: Floats, state: float, surprise: float) -> Floats:
    states = np.empty(len(values))
    for row in range(len(values)):
        state += gains[row] * min(max(values[row] - state, -surprise), surprise)
        states[row] = state
    return states
