"""A market on which banded's model is true, and the best policy there by plain value iteration.

It shares no code with the solver: it iterates on the value and not on its slope, tries every
trade, and takes expectations by quadrature.
"""

import math
from functools import cache

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.signal import lfilter

from carrywise.strategy.policies.base import Band, Strategy
from carrywise.units import HOUR, YEAR
from tests.markets import small_market

INTERVAL = 8 * HOUR
DT = INTERVAL / YEAR
MEAN, SLOW_KAPPA, SLOW_VOLATILITY = 0.06, 4.0, 0.2
BASIS_KAPPA, BASIS_DEVIATION, PRICE_VOLATILITY = 150.0, 3e-4, 0.6
SLOW_DECAY, BASIS_DECAY = math.exp(-SLOW_KAPPA * DT), math.exp(-BASIS_KAPPA * DT)
SLOW_SHOCK = SLOW_VOLATILITY * math.sqrt(DT)
BASIS_SHOCK = BASIS_DEVIATION * math.sqrt(1 - BASIS_DECAY**2)
SLOW, BASIS = np.linspace(-0.3, 0.42, 145), np.linspace(-4, 4, 13) * BASIS_DEVIATION
HELD = np.linspace(0, 1, 21)


def true_market(years, seed):
    """The market, and the slow state of its funding after each bar."""
    rows = round(years / DT)
    surprise, basis_noise, returns = np.random.default_rng(seed).standard_normal((3, rows))
    slow = MEAN + lfilter([SLOW_SHOCK], [1, -SLOW_DECAY], surprise)
    rate = np.append(MEAN, slow[:-1]) + 0.1 * surprise
    basis = lfilter([BASIS_SHOCK], [1, -BASIS_DECAY], basis_noise)
    spot = 100 * np.exp(np.cumsum(PRICE_VOLATILITY * math.sqrt(DT) * returns))
    funding = enumerate(rate * DT)
    return small_market(spot, spot * (1 + basis), funding=funding, interval=INTERVAL), slow


def _expectation(grid, move):
    """The matrix that takes a function on the grid to its mean at `move(grid, normal)`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    return sum(
        weight * np.array([np.interp(move(grid, node), grid, unit) for unit in np.eye(len(grid))]).T
        for node, weight in zip(nodes, weights / weights.sum(), strict=True)
    )


@cache
def best_value(hurdle, fee, lambda_=0.0, phi=0.005):
    """The value just after trading, by slow funding, basis and share held."""
    step = PRICE_VOLATILITY * math.sqrt(DT)
    drifted = np.linspace(0, 1.2, 25)  # the price can push the share past the limit
    of_slow = _expectation(SLOW, lambda s, z: MEAN + SLOW_DECAY * (s - MEAN) + SLOW_SHOCK * z)
    of_basis = _expectation(BASIS, lambda d, z: BASIS_DECAY * d + BASIS_SHOCK * z)
    of_price = _expectation(drifted, lambda n, z: n * np.exp(step * z - step**2 / 2))[: len(HELD)]
    carry = (SLOW[:, None] - hurdle) * DT + (1 - BASIS_DECAY) * BASIS
    earned = carry[..., None] * HELD - phi * HELD**2 * DT
    moved = np.abs(drifted[:, None] - HELD)
    cost = fee * moved + lambda_ * moved**2 / DT
    before = np.zeros((len(SLOW), len(BASIS), len(drifted)))
    for _ in range(round(0.75 / DT)):
        after = earned + of_basis @ np.tensordot(of_slow, before, 1) @ of_price.T
        before = after[..., :1] - cost[:, 0]
        for column in range(1, len(HELD)):
            np.maximum(before, after[..., column : column + 1] - cost[:, column], out=before)
    return after


def oracle(value, slow, fee):
    """The best band, for one who knows the true parameters and state."""

    class Oracle(Strategy):
        def band(self, market, context):
            state = np.clip(slow, *SLOW[[0, -1]]), np.clip(market.basis, *BASIS[[0, -1]])
            here = RegularGridInterpolator((SLOW, BASIS), value)(state)
            low, high = ((here + side * fee * HELD).argmax(axis=1) for side in (-1, 1))
            return Band(HELD[low], HELD[high])

    return Oracle()
