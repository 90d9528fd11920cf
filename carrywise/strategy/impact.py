"""Impact coefficients in force at a refit, from earlier data only, and what to say about them."""

import math
from statistics import median
from typing import Any

from carrywise.data.market import Market
from carrywise.strategy.account import Account
from carrywise.strategy.context import Context, Refit
from carrywise.strategy.costs import LAMBDA_UNIT, MU_UNIT, Costs, Impact
from carrywise.strategy.liquidity import REFILL, Coefficient, estimate_impact, thinner_volume
from carrywise.tables import number, percent
from carrywise.units import iso, show_duration, show_time

# The estimate is not believed of a position above this share of the thinner leg's daily volume.
BELIEVABLE = 0.1

_LAMBDA, _MU = "bp of price for a million an hour", "bp of basis for a million"
# For each coefficient: its name in words, its unit, and that unit in those of `Costs`.
_COEFFICIENTS = {
    "spot_lambda": ("Spot λ", _LAMBDA, LAMBDA_UNIT),
    "perp_lambda": ("Perp λ", _LAMBDA, LAMBDA_UNIT),
    "spot_mu": ("Spot μ", _MU, MU_UNIT),
    "perp_mu": ("Perp μ", _MU, MU_UNIT),
    "kappa": ("κ", "a year", 1.0),
    "q": ("q", "a year", 1.0),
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
        costs[name] = ends.get(str(account.impact), found.estimate) * _COEFFICIENTS[name][2]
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
        found = refit.remember(key, lambda: estimate_impact(refit.history, account.depth))
    if found and not _USUAL.keys() <= found.keys():
        return {**refit.remember("impact decay", lambda: _decay(refit.history)), **found}
    return found


def _decay(history: Market) -> dict[str, Coefficient]:
    """κ and q. Neither may be negative, or own impact would pay."""
    return _USUAL


def believable_position(context: Context) -> float:
    """The largest position, in money, at which the estimate is believed. NaN without volume."""

    def volume(refit: Refit) -> float:
        return refit.remember("thinner volume", lambda: thinner_volume(refit.history))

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
            for name, (_, unit, _) in _COEFFICIENTS.items()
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
    account, market = context.account, context.market
    none = ["There is no market impact: any size fills at the close."]
    unused = account.depth is not None and (
        account.impact == "none" or isinstance(account.impact, Impact)
    )
    warnings = ["--depth is not used, as it serves only --impact estimate."] if unused else []
    blind = [refit for refit in context.refits if not coefficients(account, refit)]
    if account.impact == "none":
        return none, warnings
    if len(blind) == len(context.refits):
        return none, [
            "There is no earlier volume and volatility to estimate impact from, so none is "
            "charged, which flatters large sizes. Give candles with volume, a later --start, "
            "--depth, or coefficients with --impact."
        ]
    if blind:
        warnings.append(
            f"No impact is charged for {len(blind)} of {len(context.refits)} refits, the first on "
            f"{show_time(blind[0].time)}, for want of earlier volume and volatility. That flatters "
            "large sizes. Set a later --start, or give coefficients with --impact."
        )
    if account.depth is not None and not unused:
        warnings += _depth_warnings(context)
    if context.notional > (limit := believable_position(context)):
        share = percent(context.notional / limit * BELIEVABLE, 0)
        warnings.append(
            f"A position of {context.notional:,.0f} is {share} of a day's volume on the thinner "
            f"leg. Above {percent(BELIEVABLE, 0)} the impact charged is "
            "not to be believed, and neither is the result. See `carrywise capacity`."
        )
    slippage = median(context.costs(r).lambda_ for r in context.refits) * context.notional
    cost = (
        f"Trading the whole position in one {show_duration(market.interval)} bar, as the last bar "
        f"does, slips {number(slippage / market.dt * 1e4, ',.1f')} bp."
    )
    if market.interval < REFILL:
        cost += " On bars this short, that overstates a single sweep of the book."
    return [*describe_coefficients(context), cost], warnings


def describe_coefficients(context: Context) -> list[str]:
    """Each coefficient in a sentence, for a run that has some."""
    report = impact_report(context)
    lines = [
        {
            "given": "Impact is as given. What is fitted is shown as its median over the refits.",
            "estimate": "Impact is estimated at each refit from earlier data. These are medians.",
        }.get(report["setting"])
        or f"Impact is charged at the {report['setting']} end of these ranges for λ and μ."
    ]
    for name, found in report["coefficients"].items():
        estimate, low, high = (_figure(found[end]) for end in ("estimate", "low", "high"))
        text = f"{_COEFFICIENTS[name][0]} is {estimate} {found['unit']}"
        given = found["kind"] == "given"
        lines.append(
            f"{text}."
            if given
            else f"{text} ({low} to {high}), {found['kind']}: {found['source']}."
        )
    return lines


def _depth_warnings(context: Context) -> list[str]:
    fits = [coefficients(context.account, refit) for refit in context.refits]
    if any(fit and fit["perp_lambda"].kind == "measured" for fit in fits):
        return []
    return [
        "--depth has no snapshot in the 30 days before any refit, so λ comes from volume. "
        "Give depth that covers the traded period."
    ]


def _typical(found: list[Coefficient]) -> Coefficient:
    """The median over the refits. It counts as measured only if it was at every one."""
    sources = [each.source for each in found]
    counts = {source: sources.count(source) for source in sources}
    return Coefficient(
        median(each.estimate for each in found),
        median(each.low for each in found),
        median(each.high for each in found),
        found[0].kind if len({each.kind for each in found}) == 1 else "partly measured",
        sources[0]
        if len(counts) == 1
        else "; ".join(f"{source} ({n} of {len(found)} refits)" for source, n in counts.items()),
    )


def _figure(value: float) -> str:
    return number(value, ",.0f" if value >= 100 else ".3g")
