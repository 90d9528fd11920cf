"""How a paper run stands."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from carrywise.adapters.venues.connection import wall_clock
from carrywise.backtests.engine.ledger import SOURCES
from carrywise.data.market import LONGEST_USUAL_FUNDING
from carrywise.paper.journal.database import Journal, Progress, reading
from carrywise.paper.setup import REPLAY
from carrywise.strategy.costs import LAMBDA_UNIT
from carrywise.tables import Result, Summary, Table, number, percent
from carrywise.units import DAY, HOUR, MINUTE, SECOND, YEAR, iso, show_duration, show_time


@dataclass(frozen=True, eq=False, repr=False)
class Status(Result):
    """A journal's last row and its totals. `now` is the time at which it was read."""

    settings: Mapping[str, Any]
    about: Mapping[str, Any]
    progress: Progress
    row: Mapping[str, float]
    start: int
    mark: float
    reason: str
    pnl: Mapping[str, float]
    fills: Mapping[str, Any]
    silence: tuple[int, int]  # the longest time with no settlement
    now: int

    @property
    def live(self) -> bool:
        return self.settings["market"] != REPLAY

    @property
    def interval(self) -> int:
        return self.about["market"]["interval"]

    @property
    def age(self) -> int:
        """The time since the last bar's close."""
        return self.now - self.progress.time

    @property
    def behind(self) -> bool:
        """Whether a live run has left a closed bar unbooked for longer than it should take."""
        grace = max(MINUTE, min(self.interval // 4, 15 * MINUTE))
        return self.live and not self.progress.finished and self.age > self.interval + grace

    def to_dict(self) -> dict[str, Any]:
        row, now, exposed = self.row, self.progress, self.progress.short > 0
        return {
            "market": self.about["market"]["name"],
            "synthetic": self.about["market"]["synthetic"],
            "live": self.live,
            "strategy": self.settings["strategy"],
            "start": iso(self.start),
            "last_bar": iso(now.time),
            "age_seconds": self.age / SECOND,
            "bars": (now.time - self.start) // self.interval + 1,
            "position": now.position,
            "short": now.short,
            "exposure": row["exposure"],
            "band": {"low": row["band_low"], "high": row["band_high"]},
            "reason": self.reason,
            "equity": now.equity,
            "drawdown": 1 - now.equity / now.peak,
            "pnl": dict(self.pnl),
            "margin": row["margin"],
            "liquidation_price": row["liquidation_price"] if exposed else None,
            "liquidation_distance": row["liquidation_price"] / self.mark - 1 if exposed else None,
            "fills": dict(self.fills),
            "behind": self.behind,
            "trouble": now.trouble,
            "halted": now.halted,
            "finished": bool(now.finished),
            "settings": dict(self.settings),
            "assumptions": self.about["assumptions"],
        }

    def summary(self) -> Summary:
        figures, now = self.to_dict(), self.progress
        age = f", {_show_age(self.age)} ago" if self.live else ""
        price, room = figures["liquidation_price"], percent(figures["liquidation_distance"], 1)
        rows = [
            ["Last bar", f"{show_time(now.time)}{age}"],
            ["Bars booked", f"{figures['bars']:,} since {show_time(self.start)}"],
            [
                "Position",
                f"{now.position:,.10g} coins, {percent(figures['exposure'], 0)} of the limit",
            ],
            ["Band", " to ".join(percent(edge, 0) for edge in figures["band"].values())],
            ["Last decision", self.reason],
            ["Equity", f"{now.equity:,.2f}, {percent(figures['drawdown'])} below its peak"],
            ["Margin", number(figures["margin"], ",.2f")],
            ["Liquidation", f"at {price:,.6g}, {room} above the mark" if price else "no short"],
        ]
        flows = {**{k: v for k, v in self.pnl.items() if v}, "total": sum(self.pnl.values())}
        pnl = [[source.capitalize(), number(flow, ",.2f")] for source, flow in flows.items()]
        said = [
            (figures["synthetic"], "This market is synthetic."),
            (self.behind, "The loop has fallen behind. Check that it runs, and read its log."),
            (now.trouble, f"Not trading: {now.trouble}"),
            (now.halted, f"Halted, as {now.halted}. Run with --resume to trade again."),
            (now.finished, "The run has ended."),
            (
                self.live and self.silence[1] - self.silence[0] > LONGEST_USUAL_FUNDING,
                "The venue has published no settlement between {} and {}, so funding may be "
                "missing.".format(*map(show_time, self.silence)),
            ),
        ]
        kind = "Paper trading" if self.live else "Replay of"
        return Summary(
            f"{kind} {figures['strategy']} on {figures['market']}, bars of "
            f"{show_duration(self.interval)}",
            verdict=[text for holds, text in said if holds],
            tables=[
                Table("Account", [], rows),
                Table("P&L by source", ["", "So far"], pnl),
                *fill_tables(self.fills, self.live),
            ],
            # The staking rate moves these figures the most. The report gives the rest.
            assumptions=self.about["assumptions"][:1],
        )


def status(path: str | Path, now: int | None = None) -> Status:
    """Read a journal, whether or not a loop is running on it."""
    with reading(path) as journal:
        return read_status(journal, now)


def read_status(journal: Journal, now: int | None = None) -> Status:
    progress, totals = journal.progress(), ",".join(f"total(pnl_{source})" for source in SOURCES)
    (paid,) = journal.columns("SELECT time FROM settlements WHERE time > ?", journal.start)
    hours = np.concatenate([[journal.start], paid, [progress.time]])
    longest = np.diff(hours).argmax()
    return Status(
        settings=journal.settings(),
        about=journal.about(),
        progress=progress,
        row=dict(journal.row("SELECT * FROM ledger WHERE time = ?", progress.time)),
        start=journal.start,
        mark=journal.row("SELECT mark FROM bars WHERE time = ?", progress.time)[0],
        reason=journal.row("SELECT reason FROM decisions WHERE time = ?", progress.time)[0],
        pnl=dict(zip(SOURCES, journal.row(f"SELECT {totals} FROM ledger"), strict=True)),
        fills=_fill_totals(journal),
        silence=(int(hours[longest]), int(hours[longest + 1])),
        now=wall_clock() if now is None else now,
    )


def _fill_totals(journal: Journal) -> dict[str, Any]:
    """Each leg's cost, and the λ at which the model would have charged the same in all."""
    dt = journal.about()["market"]["interval"] / YEAR
    query = "SELECT count(*) AS count, total(spread) AS spread, total(drift) AS drift FROM fills"
    totals = dict(journal.row(query))
    for leg, coins in (("spot", "coins"), ("perp", "perp_coins")):
        size = f"abs({coins} * {leg}_mid)"
        notional, squares, cost, expected = journal.row(
            f"SELECT total({size}), total({size} * {size}), total({leg}_cost), "
            f"total({leg}_expected) FROM fills"
        )
        scale = dt / squares / LAMBDA_UNIT if squares else math.nan
        totals[leg] = {
            "notional": notional,
            "cost": cost,
            "expected_cost": expected,
            "implied_lambda": cost * scale,
            "model_lambda": expected * scale,
        }
    return totals


def fill_tables(fills: Mapping[str, Any], live: bool) -> list[Table]:
    """Live fills against the model. A replay has no books, and so nothing to compare."""
    if not (live and fills["count"]):
        return []
    shown = {
        "Notional traded": ("notional", ",.0f"),
        "Cost on the books": ("cost", ",.2f"),
        "Cost the model expected": ("expected_cost", ",.2f"),
        "λ that the books imply": ("implied_lambda", ".3g"),
        "λ of the model": ("model_lambda", ".3g"),
    }
    rows = [
        [label, *(number(fills[leg][key], spec) for leg in ("spot", "perp"))]
        for label, (key, spec) in shown.items()
    ]
    note = (
        "Costs run from the mid, before fees. λ is in bp for a million an hour, as --impact takes "
        f"it. Of the cost, {number(fills['spread'], ',.2f')} was the spread, which raises the "
        "implied λ of small trades. Moves between the close and the fill cost another "
        f"{number(fills['drift'], ',.2f')}."
    )
    return [Table(f"Fills: {fills['count']:,}", ["", "Spot", "Perp"], rows, note)]


def _show_age(age: int) -> str:
    unit = next((unit for unit in (DAY, HOUR, MINUTE) if abs(age) >= 2 * unit), SECOND)
    return show_duration(age // unit * unit) if abs(age) >= SECOND else "0s"
