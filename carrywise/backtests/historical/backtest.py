"""Run strategies through a market's history."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from carrywise.backtests.engine.ledger import trade_plan
from carrywise.backtests.historical.lookahead import Lookahead, check_context
from carrywise.backtests.stats.intervals import Gain, gain_interval
from carrywise.backtests.stats.metrics import (
    Performance,
    daily_returns,
    liquidations,
    measure,
    split,
)
from carrywise.data.market import Market
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Plan, Strategy, make_plan, settings_of
from carrywise.strategy.policies.baselines import Hold
from carrywise.strategy.policies.context import Context, history_of, trading_context
from carrywise.strategy.policies.impact_report import describe_impact, impact_report
from carrywise.strategy.policies.registry import BUILT_IN, StrategyLike, as_strategies
from carrywise.tables import Result, Summary, write_csv
from carrywise.units import Floats, When, iso


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One strategy's ledger, and what it comes to."""

    strategy: Strategy
    ledger: pd.DataFrame
    cash_rate: float
    fits: Mapping[int, Mapping[str, float]] = field(default_factory=dict)  # by refit date
    signals: Mapping[str, Floats] = field(default_factory=dict)  # by bar

    @cached_property
    def performance(self) -> Performance:
        return measure(self.ledger, self.cash_rate)

    @cached_property
    def by_year(self) -> dict[str, Performance]:
        return {year: measure(part, self.cash_rate) for year, part in split(self.ledger).items()}

    @cached_property
    def liquidations(self) -> list[dict[str, Any]]:
        return liquidations(self.ledger)

    def gain(self, over: "Run | None" = None) -> Gain:
        """The return a year over another run on the same bars, or over cash."""
        daily = daily_returns(self.ledger, self.cash_rate)
        if over is not None:
            daily = daily - daily_returns(over.ledger, over.cash_rate)
        return gain_interval(daily, self.performance.years)

    def __repr__(self) -> str:
        return f"<Run {self.strategy.name}: {self.performance.excess_return:.2%} a year over cash>"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """Each strategy's run, by name, beside `hold` on the same bars."""

    market: Market  # the traded bars
    account: Account
    runs: Mapping[str, Run]
    hold: Run
    impact: Mapping[str, Any]  # each coefficient, its range, and where it comes from
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    hindsight: Run | None = None
    lookahead: Mapping[str, Lookahead] = field(default_factory=dict)
    history: Mapping[str, Any] | None = None

    def __getitem__(self, name: str) -> Run:
        return self.runs[name]

    def summary(self) -> Summary:
        from carrywise.backtests.historical.verdict import summarise

        return summarise(self)

    def to_dict(self) -> dict[str, Any]:
        strategies = {name: self._figures(run) for name, run in self.runs.items()}
        for name, check in self.lookahead.items():
            strategies[name]["lookahead"] = check.to_dict()
        return {
            "market": self.market.to_dict(),
            "history": self.history,
            "account": self.account.to_dict(),
            "impact": self.impact,
            "strategies": strategies,
            "hindsight": self.hindsight and self._figures(self.hindsight),
            "assumptions": self.assumptions,
            "warnings": self.warnings,
        }

    def write(self, folder: str | Path) -> Path:
        """Write `result.json`, and `NAME/ledger.csv` for each strategy."""
        folder = super().write(folder)
        paths = [folder / place / "ledger.csv" for place in distinct(map(_folder_name, self.runs))]
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(write_csv, (run.ledger for run in self.runs.values()), paths))
        return folder

    def _figures(self, run: Run) -> dict[str, Any]:
        return {
            **run.performance.to_dict(),
            "gain_over_cash": run.gain()._asdict(),
            "gain_over_hold": run.gain(self.hold)._asdict(),
            "liquidations": run.liquidations,
            "by_year": {year: figures.to_dict() for year, figures in run.by_year.items()},
            "settings": settings_of(run.strategy),
            "fits": [{"time": iso(time), **fit} for time, fit in run.fits.items()],
        }


def backtest(
    market: Market,
    strategies: StrategyLike | Iterable[StrategyLike] = tuple(BUILT_IN),
    account: Account | None = None,
    *,
    start: When | None = None,
    end: When | None = None,
    hindsight: bool = False,
    check_lookahead: bool = False,
) -> Backtest:
    """Trade each strategy from `start` to `end`. Earlier bars are history, to fit on.

    `hindsight` adds the best in-or-out timing knowing all future funding. `check_lookahead`
    tests each strategy for the use of later data.
    """
    chosen = as_strategies(strategies)
    context, warnings = trading_context(market, account, start, end)
    runs = {}
    for name, strategy in zip(distinct(s.name for s in chosen), chosen, strict=True):
        plan = make_plan(strategy, context)
        warnings += plan.warnings
        runs[name] = run_plan(strategy, plan, context)

    def yardstick(strategy: Strategy) -> Run:
        for run in runs.values():
            if type(run.strategy) is type(strategy):
                return run
        return run_plan(strategy, make_plan(strategy, context), context)

    best = None
    if hindsight:
        from carrywise.backtests.historical.hindsight import Hindsight

        best = yardstick(Hindsight())
    checked = runs if check_lookahead else {}
    impact, doubts = describe_impact(context)
    return Backtest(
        market=context.market[context.first :],
        account=context.account,
        runs=runs,
        hold=yardstick(Hold()),
        impact=impact_report(context),
        assumptions=(*(account or Account()).assumptions(market), *impact),
        warnings=tuple(dict.fromkeys([*warnings, *doubts])),
        hindsight=best,
        history=history_of(context),
        lookahead={name: check_context(run.strategy, context) for name, run in checked.items()},
    )


def run_plan(
    strategy: Strategy, plan: Plan, context: Context, *, position: float = 0.0, close: bool = True
) -> Run:
    """The run that follows a strategy's plan."""
    ledger = trade_plan(plan, context, position=position, close=close)
    return Run(strategy, ledger, context.account.cash_rate, plan.fits, plan.signals)


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with -2, -3 and so on after those that repeat in any letter case."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name.lower()] += 1
        result.append(name if seen[name.lower()] == 1 else f"{name}-{seen[name.lower()]}")
    return result


def settings_by_name(strategies: Sequence[Strategy]) -> dict[str, dict[str, Any]]:
    """Each strategy's settings, under the name that results give it."""
    names = distinct(strategy.name for strategy in strategies)
    return dict(zip(names, map(settings_of, strategies), strict=True))


def _folder_name(name: str) -> str:
    return re.sub(r"[^\w+=-]", "_", name)[:100] or "_"
