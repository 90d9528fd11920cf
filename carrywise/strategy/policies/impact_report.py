"""What to say about the impact behind a run: its coefficients, their sources, and doubts."""

import math
from statistics import median
from typing import Any

from carrywise.strategy.costs import Impact
from carrywise.strategy.estimation.impact import LAMBDA_WORDS, MU_WORDS, UNITS, coefficients
from carrywise.strategy.estimation.liquidity import (
    BP,
    REFILL,
    Coefficient,
    thinner_volume,
)
from carrywise.strategy.estimation.schedule import Refit
from carrywise.strategy.policies.context import Context
from carrywise.tables import number, percent
from carrywise.units import iso, show_duration, show_time

# The estimate is not believed of a position above this share of the thinner leg's daily volume.
BELIEVABLE = 0.1
COEFFICIENTS = "coefficients such as --impact spot_lambda=5,perp_lambda=0.8,spot_mu=0.08"


def believable_position(context: Context) -> float:
    """The largest position, in money, at which the estimate is believed. NaN without volume."""

    def volume(refit: Refit) -> float:
        return refit.shared("thinner volume", lambda: thinner_volume(refit.history))

    known = list(filter(math.isfinite, map(volume, context.refits)))
    return BELIEVABLE * median(known) if known else math.nan


def impact_report(context: Context) -> dict[str, Any]:
    """The impact behind a run, as plain values: medians over the refits, and each refit."""
    account = context.account
    fits = {refit.time: coefficients(account, refit) for refit in context.refits}
    found = [fit for fit in fits.values() if fit]
    setting = "given" if isinstance(account.impact, Impact) else account.impact
    return {
        "setting": setting if found else "none",
        "coefficients": {
            name: {**_typical([fit[name] for fit in found])._asdict(), "unit": unit}
            for name, (unit, _) in UNITS.items()
            if found
        },
        "believable_position": believable_position(context) if found else math.nan,
        "refits": [
            {"time": iso(time), **{name: value._asdict() for name, value in fit.items()}}
            for time, fit in fits.items()
            if found
        ],
    }


def describe_impact(context: Context) -> tuple[list[str], list[str]]:
    """The assumptions about impact behind a run, and the warnings."""
    market, warnings = context.market, impact_warnings(context)
    if not any(coefficients(context.account, refit) for refit in context.refits):
        return ["There is no market impact: any size fills at the close."], warnings
    if context.notional > (limit := believable_position(context)):
        share = percent(context.notional / limit * BELIEVABLE, 0)
        warnings.append(
            f"A position of {context.notional:,.0f} is {share} of a day's volume on the thinner "
            f"leg. Above {percent(BELIEVABLE, 0)} the impact charged is not to be believed, and "
            "neither is the result. See `carrywise capacity`."
        )
    slippage = median(context.costs(r).lambda_ for r in context.refits) * context.notional
    cost = (
        f"Trading the whole position in one {show_duration(market.interval)} bar "
        f"slips {number(slippage / market.dt / BP, ',.1f')} bp."
    )
    if market.interval < REFILL and not isinstance(context.account.impact, Impact):
        cost += " On bars this short, that overstates a single sweep of the book."
    return [*describe_coefficients(context), cost], warnings


def impact_warnings(context: Context) -> list[str]:
    """Where the estimate lacked data, whatever the account's size."""
    account = context.account
    if account.impact == "none" or isinstance(account.impact, Impact):
        unused = "--depth is not used, as it serves only --impact estimate."
        return [] if account.depth is None else [unused]
    fits = {refit.time: coefficients(account, refit) for refit in context.refits}
    blind, warnings = [time for time, fit in fits.items() if not fit], []
    if len(blind) == len(fits):
        warnings.append(
            "There is no earlier volume and volatility to estimate impact from, so none is "
            f"charged, which flatters large sizes. {impact_remedy(context)}"
        )
    elif blind:
        warnings.append(
            f"No impact is charged for {len(blind)} of {len(fits)} refits, the first on "
            f"{show_time(blind[0])}, for want of earlier volume and volatility. That flatters "
            f"large sizes. {impact_remedy(context)}"
        )
    if account.depth is not None and not any(
        fit["perp_lambda"].kind == "measured" for fit in fits.values() if fit
    ):
        warnings.append(
            "--depth is not used, as it has no snapshot in the 30 days before any refit. "
            "Give depth that covers the traded period."
        )
    return warnings


def impact_remedy(context: Context) -> str:
    """What the user can do where there is nothing to estimate impact from."""
    market = context.market
    if market.spot_volume is not None or market.perp_volume is not None:
        return f"Set a later --start, or give {COEFFICIENTS}."
    if context.account.depth is not None:
        return f"Trade the period that --depth covers, or give {COEFFICIENTS}."
    if market.synthetic:
        return f"This synthetic market has no volume: give {COEFFICIENTS}."
    return f"Give candles with volume, --depth FILE, or {COEFFICIENTS}."


def describe_coefficients(context: Context) -> list[str]:
    """The coefficients in two sentences, for a run that has some."""
    report = impact_report(context)

    def show(*names: str) -> str:
        texts = []
        for name in names:
            found = report["coefficients"][name]
            estimate, low, high = (_figure(found[end]) for end in ("estimate", "low", "high"))
            span = "" if low == high else f", {low} to {high}"
            texts.append(f"{name.partition('_')[0]} {estimate} ({found['kind']}{span})")
        return ", ".join(texts).replace("kappa", "κ")

    setting = report["setting"]
    end = f" The {setting} ends of λ and μ are charged." if setting in ("low", "high") else ""
    return [
        f"Impact, as medians over the refits: λ, in {LAMBDA_WORDS}, is "
        f"{show('spot_lambda', 'perp_lambda')}.{end}",
        f"μ, in {MU_WORDS}, is {show('spot_mu', 'perp_mu')}. It decays and lowers funding with "
        f"{show('kappa', 'q')}.",
    ]


def _typical(found: list[Coefficient]) -> Coefficient:
    """The median over the refits. It counts as measured only if it was at every one."""
    sources, estimates = [each.source for each in found], [each.estimate for each in found]
    # A point fit has no range of its own, so it is given its range over the refits.
    point = any(each.low == each.high for each in found)
    counts = {source: sources.count(source) for source in sources}
    return Coefficient(
        median(estimates),
        min(estimates) if point else median(each.low for each in found),
        max(estimates) if point else median(each.high for each in found),
        found[0].kind if len({each.kind for each in found}) == 1 else "partly measured",
        sources[0]
        if len(counts) == 1
        else "; ".join(f"{source} ({n} of {len(found)} refits)" for source, n in counts.items()),
    )


def _figure(value: float) -> str:
    return number(value, ",.0f" if value >= 10 else ".2g")
