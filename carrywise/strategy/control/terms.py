"""The penalties in a trader's terms: a half-life of trading, and the carry to be fully in."""

import math
from typing import Any

from carrywise.units import DAY, HOUR, YEAR

HALF_LIFE_DAYS = 7.0
FULL_CARRY = 0.05


def trader_terms(
    half_life_days: float = HALF_LIFE_DAYS,
    full_carry: float = FULL_CARRY,
    lambda_: Any = 0.0,
    mu: Any = 0.0,
) -> dict[str, Any]:
    """All of a model but its market, with N as a share of the exposure limit.

    φ makes the aim 1 at an excess carry of `full_carry`. A λ that stands in for fees gives trading
    its half-life, and the true `lambda_` is added to it. What is left at T costs as much as
    selling it within an hour. `lambda_` and `mu` may be arrays.
    """
    phi = full_carry / 2
    lambda_ = lambda_ + phi * (half_life_days * DAY / YEAR / math.log(2)) ** 2
    closing = mu + 2 * lambda_ * YEAR / HOUR
    return {"mu": mu, "lambda_": lambda_, "phi": phi, "rho": 0.05, "T": 1.0, "lambda_T": closing}


def show_half_life(rate: float) -> str:
    """The time in which decay at a rate a year halves something: 2.5 days."""
    days = 365 * math.log(2) / rate if rate else math.inf
    if days in (0, math.inf):
        return "never" if days else "0"
    if days >= 730:
        return f"{days / 365:,.1f} years"
    return f"{days * 24:.3g} hours" if days < 2 else f"{days:.3g} days"
