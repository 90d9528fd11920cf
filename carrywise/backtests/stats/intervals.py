"""How sure a difference in returns is: a block bootstrap of days."""

import math
from typing import NamedTuple

import numpy as np

from carrywise.units import Floats

DRAWS = 2000
# Funding regimes last for months, and shorter blocks would make the interval too narrow.
BLOCK_DAYS = 60
FEWEST_BLOCKS = 6
FEWEST_DAYS = 30


class Gain(NamedTuple):
    """A return a year with its 95% interval, which is NaN where the sample is too short."""

    estimate: float
    low: float
    high: float


def gain_interval(daily: Floats, years: float) -> Gain:
    """The sum of daily log returns over `years`, with a circular block-bootstrap interval."""
    days, estimate = len(daily), float(daily.sum() / years)
    if days < FEWEST_DAYS or not math.isfinite(estimate):
        return Gain(estimate, math.nan, math.nan)
    length = min(BLOCK_DAYS, days // FEWEST_BLOCKS)
    count = round(days / length)
    total = np.concatenate([[0.0], np.cumsum(np.concatenate([daily, daily[:length]]))])
    blocks = total[length : length + days] - total[:days]
    starts = np.random.default_rng(0).integers(days, size=(DRAWS, count))
    draws = blocks[starts].mean(axis=1) * days / length / years
    # A few blocks understate the spread. Widen it by n/(n-1), and from normal to Student's t.
    widen = math.sqrt(count / (count - 1)) * (1 + 1.21 / (count - 1) + 1.44 / (count - 1) ** 2)
    low, high = estimate + widen * (np.quantile(draws, [0.025, 0.975]) - estimate)
    return Gain(estimate, float(low), float(high))
