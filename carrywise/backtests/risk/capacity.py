"""How much money a strategy can take: its return against its size."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carrywise.backtests.engine.ledger import trade_plan
from carrywise.backtests.historical.backtest import distinct, settings_by_name
from carrywise.backtests.parallel import Progress
from carrywise.backtests.stats.metrics import measure
from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.costs import Impact
from carrywise.strategy.policies.base import Plan, make_plan
from carrywise.strategy.policies.context import Context, history_of, trading_context
from carrywise.strategy.policies.impact_report import (
    BELIEVABLE,
    COEFFICIENTS,
    believable_position,
    describe_coefficients,
    impact_remedy,
    impact_report,
    impact_warnings,
)
from carrywise.strategy.policies.registry import StrategyLike, as_strategies
from carrywise.tables import Result, Summary, Table, percent, write_csv
from carrywise.units import Floats, When, show_time

STRATEGIES = ("banded", "feedback", "threshold", "hold")
SIZES = (1e6, 3e6, 1e7, 3e7, 1e8, 3e8, 1e9, 3e9, 1e10)
# The slippage at which the position is wound down, and the share of the run that this may take.
EXIT_SLIPPAGE, LONGEST_EXIT = 0.001, 0.1


class Half(NamedTuple):
    """The size at which half the return is gone, and its range. NaN is outside the sizes run.

    `status` is found, below or above (the sizes run), or no_return (none to begin with).
    """

    size: float
    low: float
    high: float
    status: str


class Curve(NamedTuple):
    """Return a year over cash at each size, and its range. NaN is ruin."""

    excess_return: Floats
    low: Floats
    high: Floats
    without_impact: float
    half: Half


@dataclass(frozen=True, eq=False, repr=False)
class Capacity(Result):
    """Each strategy's curve, by name. Sizes are starting capital."""

    market: Market  # the traded bars
    account: Account
    sizes: Floats
    curves: Mapping[str, Curve]
    believable_size: float  # NaN where there is no volume to judge by
    impact: Mapping[str, Any]
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    history: Mapping[str, Any] | None
    settings: Mapping[str, Mapping[str, Any]]  # by strategy

    def __getitem__(self, name: str) -> Curve:
        return self.curves[name]

    def summary(self) -> Summary:
        synthetic = ["This market is synthetic. These figures say nothing about a real one."]
        verdict = [self._verdict(name, curve) for name, curve in self.curves.items()]
        curves = self.curves.values()
        labels = [_money(size) + " *" * bool(size > self.believable_size) for size in self.sizes]
        returns = [["No impact", *(_return(curve.without_impact) for curve in curves)]]
        ranges = []
        for row, label in enumerate(labels):
            returns.append([label, *(_return(curve.excess_return[row]) for curve in curves)])
            ranges.append(
                [label, *(f"{_return(c.low[row])} to {_return(c.high[row])}" for c in curves)]
            )
        header = ["Capital", *self.curves]
        note = "* Too large to be believed." if self.sizes[-1] > self.believable_size else ""
        tables = [Table("Return a year over cash, after every cost", header, returns, note)]
        if not isinstance(self.account.impact, Impact):
            tables.append(Table("Range that the impact estimate allows", header, ranges, note))
        return Summary(
            f"Capacity on {self.market.describe()}",
            [*synthetic * self.market.synthetic, *verdict, self._belief()],
            tables,
            self.assumptions,
            self.warnings,
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each strategy and size."""
        return pd.DataFrame(
            {"strategy": name, **point} for name in self.curves for point in self._points(name)
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "market": self.market.to_dict(),
            "history": self.history,
            "settings": self.settings,
            "account": {**self.account.to_dict(), "capital": None},
            "sizes": self.sizes.tolist(),
            "strategies": {
                name: {
                    "without_impact": curve.without_impact,
                    "half": curve.half._asdict(),
                    "sizes": self._points(name),
                }
                for name, curve in self.curves.items()
            },
            "believable_size": self.believable_size,
            "impact": dict(self.impact),
            "assumptions": self.assumptions,
            "warnings": self.warnings,
        }

    def write(self, folder: str | Path) -> Path:
        """Write `result.json` and `capacity.csv`."""
        folder = super().write(folder)
        write_csv(self.to_frame(), folder / "capacity.csv")
        return folder

    def _points(self, name: str) -> list[dict[str, Any]]:
        curve, known = self.curves[name], math.isfinite(self.believable_size)
        return [
            {
                "size": size,
                "excess_return": curve.excess_return[row],
                "low": curve.low[row],
                "high": curve.high[row],
                "believable": bool(size <= self.believable_size) if known else None,
            }
            for row, size in enumerate(self.sizes)
        ]

    def _verdict(self, name: str, curve: Curve) -> str:
        half, start = curve.half, _return(curve.without_impact)
        least, most = _money(self.sizes[0]), _money(self.sizes[-1])
        if half.status == "no_return":
            return f"{name} does not beat cash even without impact ({start}): it has no capacity."
        where = {
            "found": f"at about {_money(half.size)}",
            "below": f"already at {least}, the smallest size run",
            "above": f"only beyond {most}, the largest size run",
        }[half.status]
        text = f"{name} loses half of its {start} a year over cash {where}"
        if half.low != half.high and (math.isfinite(half.low) or math.isfinite(half.high)):
            low = _money(half.low) if math.isfinite(half.low) else f"under {least}"
            high = _money(half.high) if math.isfinite(half.high) else f"over {most}"
            text += f" (range {low} to {high})"
        reach = self.sizes[-1] if half.status == "above" else half.size
        return text + (", which is too large to believe." if reach > self.believable_size else ".")

    def _belief(self) -> str:
        if math.isnan(self.believable_size):
            return "The market has no volume, so no size could be checked against what trades."
        return (
            f"Above a capital of {_money(self.believable_size)}, the position is more than "
            f"{percent(BELIEVABLE, 0)} of a typical day's volume on the thinner leg, and the "
            "estimate is not to be believed."
        )


def capacity(
    market: Market,
    strategies: StrategyLike | Iterable[StrategyLike] = STRATEGIES,
    account: Account | None = None,
    *,
    start: When | None = None,
    end: When | None = None,
    sizes: Iterable[float] | None = None,
    progress: Progress | None = None,
) -> Capacity:
    """Trade each strategy at each starting capital in `sizes`, by default 1e6 to 1e10.

    Each is run on the impact estimate and on both ends of its range, and plans with the costs
    that it is charged.
    """
    chosen, grid = as_strategies(strategies), _check_sizes(SIZES if sizes is None else sizes)
    context, warnings = trading_context(market, account, start, end)
    _require_impact(context)
    given = context.account.impact
    impacts = [given] if isinstance(given, Impact) else [given, "low", "high"]
    cases = [(grid[0], "none"), *product(grid, impacts)]

    excess = np.empty((len(chosen), len(cases)))
    for case, (size, impact) in enumerate(cases):
        # The copy keeps the memo, so the sizes share their fits.
        sized = replace(context, account=context.account.replace(capital=size, impact=impact))
        for row, strategy in enumerate(chosen):
            plan = make_plan(strategy, sized)
            warnings += plan.warnings
            ledger = trade_plan(wind_down(plan, sized), sized)
            excess[row, case] = measure(ledger).excess_return
        if progress:
            progress("Running sizes", case + 1, len(cases))

    terms = (account or Account()).assumptions(market)
    capital = f"Capital is {context.account.capital:,.0f},"
    return Capacity(
        market=context.market[context.first :],
        account=context.account,
        sizes=grid,
        history=history_of(context),
        settings=settings_by_name(chosen),
        curves={
            name: _curve(grid, float(runs[0]), runs[1:].reshape(len(grid), -1).T)
            for name, runs in zip(distinct(s.name for s in chosen), excess, strict=True)
        },
        believable_size=believable_position(context) / context.account.limit,
        impact=impact_report(context),
        assumptions=(
            *(line.replace(capital, "Capital is as shown,") for line in terms),
            *describe_coefficients(context),
            f"Each run ends by winding its position down at about {EXIT_SLIPPAGE * 1e4:g} bp of "
            "slippage, where a backtest closes it in one bar. hold and threshold make every "
            "other trade in one bar, whatever its size.",
            "Own impact fades, and selling gives back funding that buying cost, though never more. "
            "A short that stands would in truth keep funding lower. That is not modelled, so these "
            "sizes are generous to strategies that trade slowly.",
        ),
        warnings=tuple(dict.fromkeys([*warnings, *impact_warnings(context)])),
    )


def wind_down(plan: Plan, context: Context) -> Plan:
    """The plan, ending in a steady sale. Closing billions in the last bar would swamp the rest."""
    rows, delay = len(plan.low), context.account.delay
    longest = int(rows * LONGEST_EXIT)
    refit = next(r for r in context.refits if r.rows.stop >= len(context.market) - longest)
    years = context.costs(refit).lambda_ * context.notional / EXIT_SLIPPAGE
    bars = min(math.ceil(years / context.market.dt), longest)
    if bars < 2:
        return plan
    ceiling = (rows - 1 - delay - np.arange(rows)) / bars
    selling = ceiling < 1
    return replace(
        plan,
        low=np.where(selling, 0.0, plan.low),
        high=np.where(selling, np.maximum(ceiling, 0.0), plan.high),
        pace=np.where(selling, np.inf, plan.pace),
        shift=np.where(selling, 0.0, plan.shift),
    )


def half_size(sizes: Floats, excess: Floats, without_impact: float) -> float:
    """Where the return first falls to half: 0 before the first size, and inf after the last."""
    lost = np.where(np.isnan(excess), np.inf, 1 - excess / without_impact)
    if not (lost >= 0.5).any():
        return math.inf
    row = int((lost >= 0.5).argmax())
    if row == 0:
        return 0.0
    (small, large), (before, after) = sizes[row - 1 : row + 1], lost[row - 1 : row + 1]
    if before <= 0:
        return float(np.interp(0.5, [before, after], [small, large]))
    # The loss is close to a power of size, and is taken as proportional on the way to ruin.
    power = math.log(after / before) / math.log(large / small) if math.isfinite(after) else 1.0
    return float(min(small * (0.5 / before) ** (1 / power), large))


def _curve(sizes: Floats, without_impact: float, runs: Floats) -> Curve:
    """`runs` has a row for the estimate, and then one for each end of its range."""
    half = Half(math.nan, math.nan, math.nan, "no_return")
    # Flat in cash, the return is zero but for rounding.
    if without_impact > 1e-6:
        halves = [half_size(sizes, run, without_impact) for run in runs]
        size, low, high = (
            value if 0 < value < math.inf else math.nan
            for value in (halves[0], min(halves), max(halves))
        )
        half = Half(size, low, high, {0.0: "below", math.inf: "above"}.get(halves[0], "found"))
    return Curve(runs[0], runs.min(axis=0), np.fmax.reduce(runs), without_impact, half)


def _check_sizes(sizes: Iterable[float]) -> Floats:
    grid = np.unique(np.fromiter(sizes, dtype=np.float64))
    if not len(grid) or not ((grid > 0) & (grid <= 1e15)).all():
        raise InputError("Each --size must be money above 0 and up to 1e15, such as 5e7.")
    return grid


def _require_impact(context: Context) -> None:
    """Refuse to draw the flat curve that free trading gives."""
    free = [r for r in context.refits if not (context.costs(r).lambda_ or context.costs(r).mu)]
    if not free:
        return
    if context.account.impact == "none" or isinstance(context.account.impact, Impact):
        raise InputError(
            "Without impact every size earns the same, which says nothing about capacity. "
            f"Use --impact estimate, or {COEFFICIENTS}."
        )
    raise InputError(
        f"Capacity needs impact, and there is no volume and volatility before "
        f"{show_time(free[0].time)} to estimate it from. {impact_remedy(context)}"
    )


def _return(value: float) -> str:
    return percent(value) if math.isfinite(value) else "ruin"


def _money(size: float) -> str:
    rounded = float(f"{size:.3g}")
    for unit, name in ((1e9, "billion"), (1e6, "million")):
        if rounded >= unit:
            return f"{rounded / unit:,g} {name}"
    return f"{rounded:,g}"
