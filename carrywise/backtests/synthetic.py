"""Seeded synthetic markets."""

import math
from collections.abc import Callable

import numpy as np

from carrywise.data.market import Market
from carrywise.jit import compiled
from carrywise.units import HOUR, YEAR, Floats, parse_time

START = parse_time("2020-01-01")


def named_market(name: str, load: Callable[[str], Market]) -> Market:
    """The market that a name beginning with `synthetic` stands for."""
    return eth_like()


def eth_like(seed: int = 0, years: float = 4.0) -> Market:
    """Hourly bars like ETH's: a noisy basis over a slow funding cycle that turns negative."""
    rng = np.random.default_rng(seed)
    bars, dt = round(years * YEAR / HOUR), HOUR / YEAR

    def wander(kappa: float, deviation: float) -> Floats:
        return deviation * _autoregress(rng.standard_normal(bars), math.exp(-kappa * dt))

    premium = -1.5e-4 + wander(4.0, 5e-4) + wander(150.0, 2.5e-4)
    basis = premium + wander(8000.0, 2.5e-4)
    volatility = 0.7 * np.exp(wander(12.0, 0.3))
    shocks = rng.standard_t(5, bars) * math.sqrt(3 / 5)
    spot = 2000 * np.exp(np.cumsum(volatility * math.sqrt(dt) * shocks))
    # The venues' rule: the mean premium, pulled toward 0.01% by up to 0.05%.
    average = premium[: bars // 8 * 8].reshape(-1, 8).mean(axis=1)
    rate = average + np.clip(1e-4 - average, -5e-4, 5e-4)
    activity = volatility / 0.7 * np.exp(wander(2000.0, 0.5)) / spot
    time = START + HOUR * np.arange(1, bars + 1)
    mark = spot * (1 + premium)
    return Market(
        name="synthetic",
        interval=HOUR,
        time=time,
        spot=spot,
        perp=spot * (1 + basis),
        mark=mark,
        mark_high=mark,
        stale=np.zeros(bars, dtype=np.bool_),
        settlement_time=time[7::8],
        settlement_rate=rate,
        spot_volume=4e7 * activity,
        perp_volume=2.5e8 * activity,
        coin="ETH",
        synthetic=True,
        origin={"synthetic": f"ETH-like, seed {seed}"},
    )


@compiled
def _autoregress(noise: Floats, decay: float) -> Floats:
    """A stationary AR(1) series of unit variance."""
    scale = math.sqrt(1 - decay * decay)
    for row in range(1, len(noise)):
        noise[row] = decay * noise[row - 1] + scale * noise[row]
    return noise
