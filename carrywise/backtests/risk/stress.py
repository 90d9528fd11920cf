"""Run strategies through shocks, and measure the loss and the time to recover."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from carrywise.backtests.engine.ledger import trade_plan
from carrywise.backtests.historical.backtest import distinct, settings_by_name
from carrywise.backtests.parallel import Progress
from carrywise.backtests.risk.scenarios import (
    SCENARIOS,
    Scenario,
    Shocks,
    Victim,
    describe_scenarios,
)
from carrywise.backtests.stats.metrics import IN_MARKET, drawdown, ledger_times, liquidations
from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import make_plan
from carrywise.strategy.policies.context import Context, history_of, trading_context
from carrywise.strategy.policies.impact_report import describe_impact
from carrywise.strategy.policies.registry import DEFAULT, StrategyLike, as_strategies
from carrywise.tables import Result, Summary, Table, number, percent, write_csv
from carrywise.units import DAY, Flags, Floats, Ints, When, iso, parse_time, show_time

# Losses are measured until this long after a shock ends, and a path starts this long before it.
AFTERMATH = 7 * DAY
NEAR_PEAK = 0.99


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one shock did. Losses are positive fractions of equity."""

    title: str
    loss: float  # the furthest that equity fell behind the unshocked run
    loss_money: float
    drawdown: float  # from the highest equity since the eve of the shock
    recovery_days: float  # from the shock until that high is regained; NaN if it never is
    usual_recovery_days: float  # to earn the drawdown back at the unshocked run's mean return
    liquidations: list[dict[str, Any]]
    path: pd.DataFrame  # time, equity, unshocked and exposure, around the shock

    def figures(self) -> dict[str, float]:
        """The outcome's numbers, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, float)}


@dataclass(frozen=True, eq=False)
class StressTest:
    """One strategy's outcomes by scenario. It has none if the strategy never holds a position."""

    time: int | None
    exposure: float  # on the eve of the shock, as a share of the limit
    outcomes: Mapping[str, Outcome]

    def __getitem__(self, scenario: str) -> Outcome:
        return self.outcomes[scenario]


@dataclass(frozen=True, eq=False, repr=False)
class Stress(Result):
    """Each strategy's test, by name."""

    market: Market  # the traded bars, unshocked
    account: Account
    shocks: Shocks
    at: int | None  # the time that was asked for
    tests: Mapping[str, StressTest]
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    history: Mapping[str, Any] | None
    settings: Mapping[str, Mapping[str, Any]]  # by strategy

    def __getitem__(self, name: str) -> StressTest:
        return self.tests[name]

    def summary(self) -> Summary:
        synthetic = ["This market is synthetic. These figures say nothing about a real one."]
        verdict, tables = synthetic * self.market.synthetic, []
        for name, test in self.tests.items():
            if test.time is None:
                verdict.append(f"{name} never holds a position to shock, so it was not tested.")
                continue
            left = (int(self.market.time[-1]) - test.time) / DAY
            verdict.append(_verdict(name, test))
            tables.append(
                Table(
                    f"{name}, shocked on {show_time(test.time)} at {percent(test.exposure, 0)} of "
                    "its exposure limit",
                    ["", "Loss", "In money", "From peak", "Liquidated", "Recovery", "At mean"],
                    [_row(outcome, left) for outcome in test.outcomes.values()],
                    "Loss is against the unshocked run. Recovery is back to the peak, interest "
                    "included, on what the market paid next. At mean is the time that it would "
                    "take at the unshocked run's mean return.",
                )
            )
        title = f"Stress test on {self.market.describe()}"
        return Summary(title, verdict, tables, self.assumptions, self.warnings)

    def to_frame(self) -> pd.DataFrame:
        """A row for each strategy and scenario."""
        rows = [
            {"strategy": name, "scenario": key, **o.figures(), "liquidations": len(o.liquidations)}
            for name, test in self.tests.items()
            for key, o in test.outcomes.items()
        ]
        return pd.DataFrame(rows, columns=None if rows else ["strategy", "scenario"])

    def to_dict(self) -> dict[str, Any]:
        return {
            "market": self.market.to_dict(),
            "history": self.history,
            "settings": self.settings,
            "account": self.account.to_dict(),
            "shocks": dict(self.shocks),
            "at": None if self.at is None else iso(self.at),
            "strategies": {
                name: {
                    "time": None if test.time is None else iso(test.time),
                    "exposure": test.exposure,
                    "scenarios": {
                        key: {**outcome.figures(), "liquidations": outcome.liquidations}
                        for key, outcome in test.outcomes.items()
                    },
                }
                for name, test in self.tests.items()
            },
            "assumptions": self.assumptions,
            "warnings": self.warnings,
        }

    def write(self, folder: str | Path) -> Path:
        """Write `result.json` and `stress.csv`."""
        folder = super().write(folder)
        write_csv(self.to_frame(), folder / "stress.csv")
        return folder


def stress(
    market: Market,
    strategies: StrategyLike | Iterable[StrategyLike] = DEFAULT,
    account: Account | None = None,
    *,
    start: When | None = None,
    end: When | None = None,
    at: When | None = None,
    shocks: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Stress:
    """Run each strategy through every scenario, one at a time.

    `shocks` changes their sizes, as in `{"gap": 0.6}`. They land `at` a time, or by default
    when each strategy is most exposed.
    """
    chosen, sizes = as_strategies(strategies), Shocks(**(shocks or {}))
    context, warnings = trading_context(market, account, start, end)
    traded = context.market[context.first :]
    length = round(max(scenario.days(sizes) for scenario in SCENARIOS.values()) * DAY)
    since = None if at is None else _check_time(context, at)
    tests: dict[str, StressTest] = {}
    for name, strategy in zip(distinct(s.name for s in chosen), chosen, strict=True):
        plan = make_plan(strategy, context)
        warnings += plan.warnings
        ledger = trade_plan(plan, context)
        exposure = ledger["exposure"].to_numpy()
        rows = _possible_rows(ledger, context.account.delay)
        if (ledger["equity"] <= 0).any():
            warnings.append(f"{name} loses all of its capital without any shock.")
        elif ledger["liquidated"].any():
            warnings.append(f"{name} is liquidated even without a shock. See its backtest.")
        if (peak := exposure[rows - 1].max(initial=0)) <= IN_MARKET:
            tests[name] = StressTest(None, 0.0, {})
            continue
        if since is None:
            row = _most_exposed(exposure, rows, traded.time[rows] + length <= traded.time[-1])
        else:
            row = int(rows[np.abs(traded.time[rows] - since).argmin()])
        victim, outcomes = Victim(strategy, context, plan, ledger, row), {}
        for key, scenario in SCENARIOS.items():
            outcomes[key] = _outcome(victim, scenario, sizes)
            if progress:
                progress(f"Stressing {name}", len(outcomes), len(SCENARIOS))
        tests[name] = StressTest(victim.time, victim.before("exposure"), outcomes)
        if exposure[row - 1] < 0.75 * peak:
            warnings.append(
                f"{name} is at {percent(exposure[row - 1], 0)} of its limit when the shocks land "
                f"but reaches {percent(peak, 0)}, so these losses understate its risk. "
                "Choose another time with --at."
            )
        if victim.time + length > traded.time[-1]:
            warnings.append(
                f"The data ends before the longest shock to {name} does, which understates the "
                "loss. Give a longer market, or an earlier --at."
            )

    when = (
        "The shocks land when the strategy is most exposed, where most of them cost most. Of the "
        "bars near that peak the middle one is taken, so as not to pick a fast recovery."
    )
    impact, doubts = describe_impact(context)
    return Stress(
        market=traded,
        account=context.account,
        shocks=sizes,
        history=history_of(context),
        settings=settings_by_name(chosen),
        at=since,
        tests=tests,
        assumptions=(
            *describe_scenarios(sizes),
            *[when] * (at is None),
            "The shocks are invented, and come one at a time. Real ones come together, and thin "
            "the books. The strategy sees the shocked prices and funding, and may react.",
            *(account or Account()).assumptions(market),
            *impact,
        ),
        warnings=tuple(dict.fromkeys([*warnings, *doubts])),
    )


def _check_time(context: Context, at: When) -> int:
    time, last = parse_time(at, "--at"), int(context.market.time[-1])
    if not context.start <= time <= last:
        raise InputError(
            f"--at {show_time(time)} is outside the trading. Choose a time from "
            f"{show_time(context.start)} to {show_time(last)}."
        )
    return time


def _possible_rows(ledger: pd.DataFrame, delay: int) -> Ints:
    """The rows in which a shock may land: with the market open and the account hedged, in that
    bar and the one before, and in time to sell the spot leg."""
    rows = np.arange(1, len(ledger) - max(delay, 1))
    if not len(rows):
        raise InputError("There are too few bars for a stress test. Widen --start and --end.")
    sound = ledger.eval("stale == 0 and liquidated == 0 and short == position and margin > 0")
    return rows[np.asarray(sound)[rows] & np.asarray(sound)[rows - 1]]


def _most_exposed(exposure: Floats, rows: Ints, roomy: Flags) -> int:
    """The middle one of the rows entered near peak exposure, of those `roomy` if any are."""
    near = exposure[rows - 1] >= NEAR_PEAK * exposure[rows - 1].max()
    rows = rows[near & roomy] if (near & roomy).any() else rows[near][:1]
    return int(rows[len(rows) // 2])


def _outcome(victim: Victim, scenario: Scenario, shocks: Shocks) -> Outcome:
    ledger, eve = scenario.run(victim, shocks), victim.row - 1
    time = ledger_times(ledger)
    equity, unshocked = ledger["equity"].to_numpy(), victim.ledger["equity"].to_numpy()
    delay = (victim.context.account.delay + 1) * victim.market.interval
    until = victim.time + round(scenario.days(shocks) * DAY) + delay + AFTERMATH
    window = slice(eve, int(np.searchsorted(time, until, side="right")))

    behind, fall = (unshocked - equity)[window], drawdown(equity[window])
    solvent = unshocked[window] > 0
    share = np.divide(behind, unshocked[window], out=np.zeros(len(behind)), where=solvent)
    trough, worst = eve + int(fall.argmax()), float(fall.max())
    regained = trough + np.flatnonzero(equity[trough:] >= equity[eve : trough + 1].max())
    recovery = max(time[regained[0]] - victim.time, 0) / DAY if len(regained) else math.nan
    growth, usual = unshocked[-1] / unshocked[0], math.nan
    if growth > 1 and worst < 1:
        usual = -math.log1p(-worst) / math.log(growth) * (time[-1] - time[0]) / DAY

    last = max(window.stop, regained[0] + 1) if len(regained) else len(time)
    shown = slice(int(np.searchsorted(time, victim.time - AFTERMATH)), last)
    path = ledger[["time", "equity", "exposure"]].assign(unshocked=unshocked).iloc[shown]
    return Outcome(
        title=scenario.title,
        loss=float(share.max()),
        loss_money=float(behind[share.argmax()]),
        drawdown=worst,
        recovery_days=float(recovery),
        usual_recovery_days=float(usual),
        liquidations=[
            event
            for event in liquidations(ledger)
            if victim.time <= parse_time(event["time"]) <= until
        ],
        path=path.reset_index(drop=True),
    )


def _row(outcome: Outcome, days_left: float) -> list[str]:
    count = len(outcome.liquidations)
    return [
        outcome.title,
        percent(outcome.loss),
        number(outcome.loss_money, ",.0f"),
        percent(outcome.drawdown),
        {0: "no", 1: "yes"}.get(count, f"{count} times"),
        _days(outcome.recovery_days, f"not in {_days(days_left)}"),
        _days(outcome.usual_recovery_days, "never"),
    ]


def _days(days: float, never: str = "") -> str:
    return f"{days:,.{int(days < 10)}f} days" if math.isfinite(days) else never


def _verdict(name: str, test: StressTest) -> str:
    outcomes = test.outcomes.values()
    worst = max(outcomes, key=lambda outcome: outcome.loss)
    liquidated = ", ".join(o.title.lower() for o in outcomes if o.liquidations)
    sunk = ", ".join(o.title.lower() for o in outcomes if math.isnan(o.recovery_days))
    return (
        f"The worst for {name} is {worst.title.lower()}, which costs {percent(worst.loss, 1)}. "
        + (f"These liquidate it: {liquidated}." if liquidated else "It is never liquidated.")
        + (f" These are not made up by the end of the data: {sunk}." if sunk else "")
    )
