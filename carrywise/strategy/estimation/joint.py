"""From several markets' estimates to one general model, with Φ from the bases' covariance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from carrywise.data.market import Market
from carrywise.strategy.control.general.model import GeneralModel
from carrywise.strategy.control.terms import trader_terms
from carrywise.strategy.estimation.fit import FEWEST, Fit, sample_basis
from carrywise.strategy.estimation.regimes import Switching
from carrywise.units import DAY, YEAR, Floats

REGIMES = ("high", "low")
# No basis counts as steadier than this share of the most volatile one's variance.
_STEADIEST = 1e-6


class Holding(NamedTuple):
    """One market's part of a general model. Costs are for shares of the exposure limit."""

    name: str
    fit: Fit
    spread: float  # staking less the cost of cash
    lambda_: float = 0.0
    hazard: float = 0.0
    loss: float = 1.0
    intercepts: Floats | None = None  # of funding by regime, to go with `fit.q`


def basis_covariance(markets: Sequence[Market]) -> Floats:
    """Of the bases' daily changes, a year.

    Each pair is taken over the days that both have. The correlations are made consistent, and then
    shrunk toward 0 by k / (k + n) for k markets and n days, so that no spread looks riskless.
    """
    import pandas as pd

    samples = [sample_basis(market, DAY) for market in markets]
    changes = pd.concat(
        [pd.Series(np.diff(basis), time[1:])[np.diff(time) <= DAY] for time, basis in samples],
        axis=1,
        sort=True,
    )
    variance = changes.var().to_numpy(na_value=np.nan) * YEAR / DAY
    largest = np.nanmax(variance, initial=0.0) or _STEADIEST
    deviation = np.sqrt(np.nan_to_num(variance, nan=largest).clip(_STEADIEST * largest))
    pairs = np.nan_to_num(changes.corr(min_periods=FEWEST).to_numpy())
    np.fill_diagonal(pairs, 1.0)
    sizes, axes = np.linalg.eigh(pairs)
    pairs = (axes * sizes.clip(0)) @ axes.T
    pairs /= np.sqrt(np.outer(pairs.diagonal(), pairs.diagonal()))
    shrink = len(markets) / (len(markets) + changes.count().median())
    correlation = (1 - shrink) * pairs + shrink * np.eye(len(markets))
    return correlation * np.outer(deviation, deviation)


def joint_model(
    holdings: Sequence[Holding],
    covariance: Floats,
    mu: Floats,
    half_life_days: float,
    full_carry: float,
    *,
    crowding: Any = 0.0,
    switching: Switching | None = None,
) -> GeneralModel:
    """The problem in a trader's terms, with each N as a share of the whole exposure limit.

    Φ is the covariance, scaled so that the aims add up to 1 when every market pays `full_carry`.
    The k markets share the trading, so the λ that stands in for fees is k times one market's.
    """
    k, own = len(holdings), Holding(*map(np.array, zip(*(h[:-1] for h in holdings), strict=True)))
    kappa, m, c, q, intercept = np.array(own.fit).T
    terms = trader_terms(half_life_days * k**0.5, full_carry, own.lambda_, mu.diagonal())
    phi = terms["phi"] * np.linalg.inv(covariance).sum() * covariance + crowding
    values = {"names": own.name, "kappa": kappa, "m": m, "c": c, "q": q, **terms}
    values |= {"r": own.spread + intercept, "mu": mu, "phi": phi}
    if np.any(own.hazard):
        values |= {"hazard": own.hazard, "loss": own.loss}
    if switching is not None:
        by_regime = own.spread + np.array([each.intercepts for each in holdings]).T
        values["regime"] = regime_tables(switching, by_regime)
    return GeneralModel(**values)


def regime_tables(switching: Switching, r: Floats) -> list[dict[str, Any]]:
    """A model's regimes, from each one's r."""
    return [
        {"name": name, "switch": switch, "r": own}
        for name, switch, own in zip(REGIMES, switching.switch, r, strict=True)
    ]


def crowding_penalty(own: Floats, coins: Sequence[str]) -> Floats:
    """What crowding adds to Φ, from what it would add in each market alone.

    A market's share of open interest is the mean of its own and of its coin's over all markets.
    """
    same = np.equal.outer(np.array(coins), np.array(coins))
    with np.errstate(divide="ignore"):
        pooled = 1 / np.where(same, 1 / own, 0.0).sum(axis=1)
    return (np.diag(own) + same * pooled) / 2
