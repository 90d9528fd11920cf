"""Impact coefficients in force at a refit, from earlier data only."""

from carrywise.strategy.account import Account
from carrywise.strategy.context import Context, Refit
from carrywise.strategy.costs import LAMBDA_UNIT, MU_UNIT, Costs, Impact


def with_impact(fees: Costs, account: Account, refit: Refit) -> Costs:
    """The fees together with the account's impact."""
    given = account.impact
    if not isinstance(given, Impact):
        return fees
    return fees._replace(
        spot_lambda=given.spot_lambda * LAMBDA_UNIT,
        perp_lambda=given.perp_lambda * LAMBDA_UNIT,
        spot_mu=given.spot_mu * MU_UNIT,
        perp_mu=given.perp_mu * MU_UNIT,
        kappa=given.kappa or 0.0,
        q=given.q or 0.0,
    )


def describe_impact(context: Context) -> tuple[list[str], list[str]]:
    """The assumptions about impact behind a run, and the warnings."""
    return ["There is no market impact: any size fills at the close."], []
