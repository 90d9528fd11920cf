"""Impact coefficients in force at a refit, from earlier data only."""

from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.costs import LAMBDA_UNIT, MU_UNIT, Costs, Impact
from carrywise.strategy.estimation.fit import fit_at
from carrywise.strategy.estimation.liquidity import (
    Coefficient,
    estimate_impact,
)
from carrywise.strategy.estimation.schedule import Refit

LAMBDA_WORDS, MU_WORDS = "bp of price for a million an hour", "bp of basis for a million"
# Each coefficient's unit, in words and in those of `Costs`.
UNITS = {
    "spot_lambda": (LAMBDA_WORDS, LAMBDA_UNIT),
    "perp_lambda": (LAMBDA_WORDS, LAMBDA_UNIT),
    "spot_mu": (MU_WORDS, MU_UNIT),
    "perp_mu": (MU_WORDS, MU_UNIT),
    "kappa": ("a year", 1.0),
    "q": ("a year", 1.0),
}
_USUAL = {
    name: Coefficient.around(value, 3.0, "assumed", "ETH's on Binance, for want of a fit")
    for name, value in (("kappa", 100.0), ("q", 400.0))
}


def with_impact(fees: Costs, account: Account, refit: Refit) -> Costs:
    """The fees together with the account's impact."""
    costs = {}
    for name, found in coefficients(account, refit).items():
        ends = {} if name in _USUAL else {"low": found.low, "high": found.high}
        costs[name] = ends.get(str(account.impact), found.estimate) * UNITS[name][1]
    return fees._replace(**costs)


def coefficients(account: Account, refit: Refit) -> dict[str, Coefficient]:
    """Every coefficient at a refit, in the units that users see. Empty where there is none."""
    if account.impact == "none":
        return {}
    if isinstance(account.impact, Impact):
        found = {
            name: Coefficient(value, value, value, "given", "the account's settings")
            for name, value in account.impact
            if value is not None
        }
    else:
        # A series is hashed by its identity, and the key keeps it alive.
        key = ("impact", account.depth)
        found = refit.shared(key, lambda: estimate_impact(refit.history, account.depth))
    if found and not _USUAL.keys() <= found.keys():
        return {**refit.shared("impact decay", lambda: _decay(refit)), **found}
    return found


def _decay(refit: Refit) -> dict[str, Coefficient]:
    """κ and q. A negative q would have a round trip earn funding from its own impact."""
    try:
        fit = fit_at(refit)
    except InputError:
        return _USUAL
    if fit.c == 0:  # a basis that never moves says nothing of either
        return _USUAL
    sources = {"kappa": "the basis, sampled daily", "q": "funding against the basis"}
    values = {"kappa": fit.kappa, "q": max(fit.q, 0.0)}
    return {k: Coefficient(v, v, v, "measured", sources[k]) for k, v in values.items()}
