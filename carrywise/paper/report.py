"""A paper run beside a backtest of the same period, from the journal alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from carrywise.backtests.engine.ledger import SOURCES
from carrywise.backtests.historical.backtest import Run, run_plan
from carrywise.backtests.historical.verdict import FIGURES
from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.paper.journal.database import reading
from carrywise.paper.live.trader import MISSED, UNMARKED
from carrywise.paper.setup import stored_account, stored_strategy
from carrywise.paper.status import Status, fill_tables, read_status
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Band, Strategy, make_plan
from carrywise.strategy.policies.context import Context
from carrywise.strategy.policies.impact_report import describe_impact
from carrywise.tables import Result, Summary, Table, number, write_csv
from carrywise.units import DAY, parse_time, show_time

SHORT_RUN = 90 * DAY
EVENTS_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class PaperReport(Result):
    """What the run earned, what a backtest says it should have, and where the two part.

    With a single bar booked there is no return yet, and `Run.performance` is undefined.
    """

    market: Market  # the traded bars
    account: Account
    paper: Run
    backtest: Run
    fills: pd.DataFrame
    decisions: pd.DataFrame
    events: pd.DataFrame
    status: Status
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def live(self) -> bool:
        return self.status.live

    @property
    def gaps(self) -> dict[str, float]:
        """What the run earned over the backtest, by source."""
        return {s: self.status.pnl[s] - self.backtest.ledger[f"pnl_{s}"].sum() for s in SOURCES}

    @property
    def agrees(self) -> bool:
        """Whether its equity equals the backtest's in every bar."""
        paper, tested = self.paper.ledger["equity"], self.backtest.ledger["equity"]
        return bool(np.allclose(paper, tested, rtol=1e-9, atol=0))

    def to_dict(self) -> dict[str, Any]:
        def figures(run: Run) -> Mapping[str, Any] | None:
            return run.performance.to_dict() if len(self.market) > 1 else None

        return {
            "market": self.market.to_dict(),
            "account": self.account.to_dict(),
            "status": self.status.to_dict(),
            "paper": figures(self.paper),
            "backtest": figures(self.backtest),
            "paper_less_backtest": self.gaps,
            "assumptions": self.assumptions,
            "warnings": self.warnings,
        }

    def summary(self) -> Summary:
        runs, pnl = (self.paper, self.backtest), self.status.pnl
        gaps = {s: gap for s, gap in self.gaps.items() if gap or pnl[s]}
        totals = {s.capitalize(): (pnl[s], gap) for s, gap in gaps.items()}
        totals["Total"] = sum(pnl.values()), sum(gaps.values())
        flows = [
            [label, *(number(value, ",.2f") for value in (earned, earned - gap, gap))]
            for label, (earned, gap) in totals.items()
        ]
        figures = [
            [label, *(show(run.performance) for run in runs)]
            for label, show in FIGURES.items()
            if len(self.market) > 1
        ]
        events = [
            [show_time(parse_time(time)), f"{kind}: {message}"]
            for time, kind, message in self.events.tail(EVENTS_SHOWN).itertuples(index=False)
        ]
        more = f"The last {EVENTS_SHOWN} of {len(self.events):,}; events.csv has all."
        tables = [
            Table("P&L by source", ["", "Paper", "Backtest", "Difference"], flows),
            Table("After every cost", ["", "Paper", "Backtest"], figures),
            *fill_tables(self.status.fills, self.live),
            Table("Events", [], events, more if len(self.events) > EVENTS_SHOWN else ""),
        ]
        kind = "Paper trading" if self.live else "Replay of"
        return Summary(
            f"{kind} {self.status.settings['strategy']} on {self.market.describe()}",
            verdict=[*self._verdict(), *self.status.summary().verdict],
            tables=[table for table in tables if table.rows],
            assumptions=self.assumptions,
            warnings=self.warnings,
        )

    def write(self, folder: str | Path) -> Path:
        """Write `result.json`, the ledger, the backtest's ledger, fills, decisions and events."""
        folder = super().write(folder)
        write_csv(self.paper.ledger, folder / "ledger.csv")
        write_csv(self.backtest.ledger, folder / "backtest.csv")
        for name in ("fills", "decisions", "events"):
            write_csv(getattr(self, name), folder / f"{name}.csv")
        return folder

    def _verdict(self) -> list[str]:
        if len(self.market) == 1:
            return ["One bar is booked, so there is no return to compare yet."]
        gaps, earned = self.gaps, sum(self.status.pnl.values())
        capital = self.paper.ledger["equity"].iloc[0]
        cash = capital * np.expm1(self.account.cash_rate * self.paper.performance.years)
        text = f"The run {_outcome(earned)}, where cash would have {_outcome(cash)}"
        if self.agrees:
            return [f"{text}. Its equity equals the backtest's in every bar."]
        gap, chief = sum(gaps.values()), max(gaps, key=lambda source: abs(gaps[source]))
        lines = [
            f"{text}. The backtest {_outcome(earned - gap)}. "
            f"The largest difference is in {chief}: {gaps[chief]:+,.2f}."
        ]
        if missed := self.decisions["reason"].str.contains(MISSED).sum():
            lines.append(f"The loop missed {missed:,} of the bars, and the backtest traded them.")
        if (self.events["kind"] == "limit").any():
            lines.append("A limit closed the run's position. The backtest has no such limit.")
        if not self.live and not (self.events["kind"] == "adopted").any():
            lines.append(
                "A replay should equal its backtest. Either the strategy uses later data, which "
                "`carrywise backtest --check-lookahead` tests, or carrywise has changed since."
            )
        return lines


def paper_report(path: str | Path) -> PaperReport:
    """Compare a journal with a backtest on the data that it saw. No venue is asked."""
    with reading(path) as journal:
        status, market, account = read_status(journal), journal.market(), stored_account(journal)
        ledger, fills, decisions, events = map(
            journal.table, ("ledger", "fills", "decisions", "events")
        )
        context = Context(market, account, status.start, market.row(status.start))
        warnings = [*status.about["warnings"]]
        try:
            strategy = stored_strategy(journal)
            plan = make_plan(strategy, context)
        except InputError as error:
            strategy = _recorded(status.settings["strategy"], decisions)
            plan = make_plan(strategy, context)
            warnings.append(
                f"The strategy could not be run again, so the backtest follows the bands in the "
                f"journal. {error}"
            )
    if (events["kind"] == "adopted").any():
        warnings.append(
            "The settings changed during the run. The backtest uses the last throughout."
        )
    if status.live:
        warnings += account.warnings(status.start, status.progress.time)
        if stale := int(ledger["stale"].sum()):
            warnings.append(
                f"{stale:,} of the bars could not be trusted, and may stand at the last good "
                "basis. Neither run shows a loss or a liquidation that came and went within them."
            )
        if unmarked := decisions["reason"].str.contains(UNMARKED).sum():
            warnings.append(
                f"{unmarked:,} of the bars had no mark, so liquidation was judged on the perp's "
                "close."
            )
        if status.progress.time - status.start < SHORT_RUN:
            warnings.append("The run is under 90 days old, so figures a year say little.")
    held, ended = status.settings["position"], bool(status.progress.finished)
    tested = run_plan(strategy, plan, context, position=held, close=ended)
    impact, doubts = describe_impact(context)
    assumptions = [*status.about["assumptions"], *impact]
    if not ended:
        assumptions.append("The position is still open, so neither run has paid to close it.")
    fills.insert(3, "notional", (fills["coins"] * fills["spot_mid"]).abs())
    fills.insert(4, "cost", fills["spot_cost"] + fills["perp_cost"])
    fills.insert(5, "expected_cost", fills["spot_expected"] + fills["perp_expected"])
    return PaperReport(
        market=market[context.first :],
        account=account,
        paper=Run(strategy, ledger, account.cash_rate, plan.fits, plan.signals),
        backtest=tested,
        fills=fills,
        decisions=decisions,
        events=events,
        status=status,
        assumptions=tuple(assumptions),
        warnings=tuple(dict.fromkeys([*warnings, *plan.warnings, *doubts])),
    )


def _outcome(earned: float) -> str:
    return f"{'made' if earned >= 0 else 'lost'} {abs(earned):,.2f}"


def _recorded(label: str, decisions: pd.DataFrame) -> Strategy:
    class Recorded(Strategy):
        name = label

        def band(self, market: Market, context: Context) -> Band:
            return Band(*(decisions[name] for name in ("low", "high", "pace", "shift")))

    return Recorded()
