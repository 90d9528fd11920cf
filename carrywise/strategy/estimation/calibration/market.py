"""Calibrate one market."""

from dataclasses import replace

from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.estimation import fit as fitting
from carrywise.strategy.estimation.calibration.diagnostics import diagnose
from carrywise.strategy.estimation.calibration.estimate import Estimate, Samples
from carrywise.strategy.estimation.calibration.regimes import calibrate_regimes
from carrywise.strategy.estimation.calibration.result import Calibration
from carrywise.strategy.estimation.fit import FEWEST, STEPS, Fit
from carrywise.strategy.estimation.reversion import Likelihood
from carrywise.units import parse_duration, show_duration


def calibrate_market(market: Market, step: str, regimes: bool = False) -> Calibration:
    """Fit the basis, sampled every `step`, and the funding."""
    from carrywise.strategy.estimation.calibration.intervals import uncertainty

    length = parse_duration(step, "--step")
    samples = _sample(market, length)
    fit = fitting.fit_samples(*samples)
    reversion, funding = uncertainty(samples, fit)
    margins = zip(fit[3:], funding.margins(), strict=True)
    intervals = [reversion.kappa(), reversion.m(), reversion.c()]
    intervals += [(value - margin, value + margin) for value, margin in margins]
    estimates = dict(zip(Fit._fields, map(Estimate.within, fit, intervals), strict=True))
    by_step = {
        show_duration(each): kappa
        for each in sorted({*STEPS, length})
        if (kappa := estimates["kappa"] if each == length else _kappa_at(market, each))
    }
    checks = diagnose(market, length, samples, fit, reversion.shocks, estimates["kappa"], by_step)
    found = calibrate_regimes([market]) if regimes else None
    if found:
        checks = replace(checks, warnings={**checks.warnings, **found.doubts()})
    return Calibration(
        **estimates,
        step=show_duration(length),
        kappa_by_step=by_step,
        diagnostics=checks,
        regimes=found,
        samples=samples,
        market={**market.to_dict(), "coin": market.coin, "staking": Account().on(market).staking},
    )


def _sample(market: Market, step: int) -> Samples:
    bar = show_duration(market.interval)
    if step % market.interval:
        raise InputError(
            f"A step of {show_duration(step)} is not a whole number of this market's bars. "
            f"Set --step to a multiple of {bar}."
        )
    samples = Samples(*fitting.sample_basis(market, step), *fitting.sample_funding(market))
    if len(samples.time) < FEWEST:
        shorter = f", or a shorter --step, down to {bar}" if step > market.interval else ""
        raise InputError(
            f"There is too little history: {market.describe()} has {len(samples.time)} good "
            f"samples {show_duration(step)} apart, and {FEWEST} are the least. Give more{shorter}."
        )
    if len(samples.funding) < FEWEST:
        raise InputError(
            f"There is too little history: {market.describe()} has {len(samples.funding)} "
            f"settlements, and {FEWEST} are the least. Give more funding history."
        )
    if fitting.is_still(samples.basis) or fitting.is_still(samples.funding_basis):
        raise InputError(
            f"The basis of {market.name} never moves, so there is nothing to fit. Check that "
            "spot and perp are two different series."
        )
    return samples


def _kappa_at(market: Market, step: int) -> Estimate | None:
    from carrywise.strategy.estimation.calibration.intervals import ReversionUncertainty

    time, basis = fitting.sample_basis(market, step)
    if step % market.interval or len(time) < FEWEST or fitting.is_still(basis):
        return None
    return Estimate.within(
        Likelihood(time, basis).estimate()[0], ReversionUncertainty(time, basis).kappa()
    )
