"""A forecast of funding in several markets: a part common to all, and each market's spread.

Each market has a fast EWMA, a slow EWMA and the year's median. The forecast is a weighted sum of
their means over the book, and of the market's own distance from those means. The common part
follows recent funding, while a spread is trusted only as far as it has lasted.
"""

import math
from typing import NamedTuple

import numpy as np

from carrywise.data.market import Market, yearly_funding
from carrywise.jit import compiled, inlined
from carrywise.strategy.estimation.fit import FEWEST
from carrywise.strategy.estimation.schedule import FIT_WINDOW, Refit
from carrywise.units import DAY, HOUR, YEAR, Flags, Floats, Ints

# The weights of the fast EWMA, the slow EWMA and the median.
_COMMON = np.array([0.55, 0.1, 0.35])
_SPREAD = np.array([0.25, 0.35, 0.15])
# Half-lives.
_FAST_FUNDING, _SLOW_FUNDING, _SWING = 60 * HOUR, 30 * DAY, 90 * DAY
_FAST_BASIS, _SLOW_BASIS, _BASIS_MOVE, _PRICE = 2 * HOUR, 14 * DAY, 30 * DAY, 15 * DAY
# The largest surprises that count in full: in funding a year, and in usual moves of the basis.
_FUNDING_SURPRISE, _BASIS_SURPRISE, _LEAST_BASIS_MOVE = 0.5, 10.0, 0.5e-4
# How far from the book's median a market counts in the common part, so that one crash does not.
_OUTLIER = 0.2
# What the fast basis and the last bar's noise pay, and the half-lives of that in the fill's delay.
_BASIS_PAYS, _BASIS_FADES, _NOISE_PAYS, _NOISE_FADES = 1.0, DAY, 0.5, HOUR


class Signals(NamedTuple):
    """What a market's own past says at each bar. Funding is NaN until it has a little history."""

    fast_funding: Floats
    slow_funding: Floats
    median_funding: Floats
    funding_swing: Floats  # the usual distance between the fast and the slow, a year
    passing_gain: Floats  # what a rich basis will pay once, after the fill
    price_volatility: Floats


def signals(market: Market, refit: Refit, delay: int) -> Signals:
    """The signals at each bar of a refit, for orders that fill `delay` bars later.

    The filters start a year before the refit, so older data and the rows asked for change nothing.
    """
    window = market[market.row(refit.time - FIT_WINDOW + 1) : refit.rows.stop]
    rates, bars = yearly_funding(window), np.searchsorted(window.time, window.settlement_time)
    rows = refit.rows.stop - refit.rows.start
    funding = _track_funding(rates, window.settlement_interval)
    settled = np.searchsorted(bars, np.arange(len(window) - rows, len(window)), side="right")
    fast, slow, swing = np.where(settled >= FEWEST, funding[:, settled], np.nan)
    known = rates[window.settlement_time <= refit.time]
    median = np.full(rows, np.median(known)) if len(known) >= FEWEST else slow

    rich, noise, variance = _track_prices(window.basis, window.spot, window.stale, window.interval)
    wait = delay * market.interval
    passing = _BASIS_PAYS * 2 ** (-wait / _BASIS_FADES) * rich[-rows:]
    passing += _NOISE_PAYS * 2 ** (-wait / _NOISE_FADES) * noise[-rows:]
    return Signals(fast, slow, median, swing, passing, np.sqrt(variance[-rows:]))


def forecast_funding(found: Signals) -> Floats:
    """Funding a year over the coming weeks, from signals by bar and market."""
    forecast = np.zeros(found.fast_funding.shape)
    for own, of_common, of_spread in zip(found[:3], _COMMON, _SPREAD, strict=True):
        common = across_markets(own, _OUTLIER)[:, None]
        forecast += of_common * common + of_spread * (own - common)
    return forecast


@compiled
def across_markets(values: Floats, reach: float) -> Floats:
    """Each row's mean, winsorised at `reach` from its median. NaN is left out."""
    means = np.full(len(values), np.nan)
    for row in range(len(values)):
        known = values[row][~np.isnan(values[row])]
        if len(known):
            middle = np.median(known)
            means[row] = np.minimum(np.maximum(known, middle - reach), middle + reach).mean()
    return means


@compiled
def _track_funding(rates: Floats, intervals: Ints) -> Floats:
    """The fast EWMA, the slow one and their usual distance, after 0, 1, 2... settlements."""
    states = np.zeros((3, len(rates) + 1))
    fast = slow = swing = (0.0, 0.0)
    for index in range(len(rates)):
        rate, elapsed = rates[index], intervals[index]
        fast = _update(fast, rate, _gain(elapsed, _FAST_FUNDING), _FUNDING_SURPRISE)
        slow = _update(slow, rate, _gain(elapsed, _SLOW_FUNDING), _FUNDING_SURPRISE)
        swing = _update(swing, abs(fast[0] - slow[0]), _gain(elapsed, _SWING), math.inf)
        states[0, index + 1], states[1, index + 1] = fast[0], slow[0]
        states[2, index + 1] = swing[0]
    return states


@compiled
def _track_prices(basis: Floats, spot: Floats, stale: Flags, interval: int) -> Floats:
    """The fast basis over the slow, the noise on top, and the price's variance a year.

    A stale bar teaches nothing. Returns span an hour or more, as ticks distort shorter ones.
    """
    states, lag = np.zeros((3, len(basis))), max(HOUR // interval, 1)
    fast = slow = move = variance = (0.0, 0.0)
    of_fast, of_slow = _gain(interval, _FAST_BASIS), _gain(interval, _SLOW_BASIS)
    of_move, of_price = _gain(interval, _BASIS_MOVE), _gain(interval, _PRICE)
    for row in range(lag, len(basis)):
        if not stale[row]:
            largest = _BASIS_SURPRISE * max(move[0], _LEAST_BASIS_MOVE)
            move = _update(move, abs(basis[row] - basis[row - 1]), of_move, largest)
            fast = _update(fast, basis[row], of_fast, largest)
            slow = _update(slow, basis[row], of_slow, largest)
            change = spot[row] / spot[row - lag] - 1
            variance = _update(variance, change**2 * YEAR / (lag * interval), of_price, math.inf)
            states[1, row] = min(max(basis[row] - fast[0], -largest), largest)
        states[0, row], states[2, row] = fast[0] - slow[0], variance[0]
    return states


@inlined
def _gain(elapsed: int, half_life: int) -> float:
    return 1 - 2 ** (-elapsed / half_life)


@inlined
def _update(
    state: tuple[float, float], value: float, gain: float, largest: float
) -> tuple[float, float]:
    """An EWMA and its total weight, after one more value. A young one is a plain mean."""
    mean, weight = state
    surprise = min(max(value - mean, -largest), largest) if weight else value
    weight += gain * (1 - weight)
    return mean + gain / weight * surprise, weight
