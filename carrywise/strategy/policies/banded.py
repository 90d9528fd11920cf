"""The carry trade under linear fees: a no-trade band around forecast carry."""

import math

import numpy as np
from pydantic import Field

from carrywise.data.market import Market
from carrywise.strategy.control.no_trade import Problem, solve_band
from carrywise.strategy.costs import Costs
from carrywise.strategy.estimation.forecast import PASSING_KAPPA, Dynamics, Forecast, forecast
from carrywise.strategy.estimation.schedule import Refit
from carrywise.strategy.policies.base import Band, Strategy
from carrywise.strategy.policies.context import Context, staking_spread, thin_history
from carrywise.units import DAY, YEAR, Floats

OUTLOOK = 30 * DAY  # over which the carry that it reports is forecast
# The problem has normal shocks, and prices that are independent of funding. Real ones have heavy
# tails and fall together, which makes waiting worth more, so it is given larger shocks.
_TAILS = 1.4
TURNING = 52.0  # a year: a position turns within a week or so


class Banded(Strategy):
    """Trade only when forecast carry pays for the fees, at a pace that impact sets.

    `full_carry` is its aversion to risk: the lasting carry over cash at which, with no costs,
    it would hold all of the exposure limit.
    """

    name = "banded"

    full_carry: float = Field(0.01, ge=1e-6, le=10, description="0.01 is 1% a year.")

    def band(self, market: Market, context: Context) -> Band:
        account, parts, fits = context.account, [], {}
        for refit in context.refits:
            ahead = forecast(market, refit, account.delay)
            problem = self._problem(ahead.dynamics, refit, context)
            lasting = ahead.funding + account.staking_at(market.time[refit.rows]) - account.hurdle
            edges = solve_band(problem).band(lasting, ahead.passing, ahead.noise)
            carry = _outlook(problem, lasting, ahead)
            parts.append((*edges, carry, lasting, ahead.passing + ahead.noise))
            fits[refit.time] = ahead.dynamics._asdict()
        low, high, pace, *signals = map(np.concatenate, zip(*parts, strict=True))
        named = dict(zip(("carry", "lasting_carry", "passing_gain"), signals, strict=True))
        warnings = thin_history(context, self.name)
        return Band(low, high, pace, signals=named, fits=fits, warnings=warnings)

    def _problem(self, fit: Dynamics, refit: Refit, context: Context) -> Problem:
        costs = context.costs(refit)
        # What the price pushes past the limit is sold within a bar, a usual move at a time.
        rush = costs.lambda_ * context.notional * fit.price_volatility
        return Problem(
            mean=fit.mean_funding + staking_spread(context, refit),
            slow_kappa=fit.slow_kappa,
            slow_volatility=fit.slow_volatility,
            passing_kappa=PASSING_KAPPA,
            passing_deviation=_TAILS * fit.passing_deviation,
            noise_deviation=_TAILS * fit.noise_deviation,
            price_volatility=_TAILS * fit.price_volatility,
            fee=costs.fee,
            forced_fee=costs.fee + rush * math.sqrt(math.pi / 2 / context.market.dt),
            lambda_=planned_lambda(costs) * context.notional,
            phi=self.full_carry / 2,
        )


def planned_lambda(costs: Costs) -> float:
    """λ, and the λ that costs as much as own impact on the basis and on funding does.

    It is exact for a position that swings at the angular frequency `TURNING`.
    """
    return costs.lambda_ + costs.mu * (costs.kappa + costs.q) / (costs.kappa**2 + TURNING**2)


def _outlook(problem: Problem, lasting: Floats, ahead: Forecast) -> Floats:
    """What a position opened now is expected to earn over cash, as a rate a year, before costs."""
    years = OUTLOOK / YEAR
    left = -math.expm1(-problem.slow_kappa * years) / (problem.slow_kappa * years)
    return problem.mean + left * (lasting - problem.mean) + (ahead.passing + ahead.noise) / years
