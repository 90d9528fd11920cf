"""What was understood of a market, and what is wrong with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from carrywise.data.candles import runs
from carrywise.data.market import Finding, Market
from carrywise.tables import Result, Summary, Table, number, percent
from carrywise.units import iso, show_duration, show_time


@dataclass(frozen=True, eq=False, repr=False)
class Inspection(Result):
    """A market's figures, and the findings that touch its bars."""

    market: Market
    findings: tuple[Finding, ...]

    def to_dict(self) -> dict[str, Any]:
        market = self.market
        lengths, counts = np.unique(market.settlement_interval, return_counts=True)
        return {
            "bars": len(market),
            "start": iso(market.time[0]),
            "end": iso(market.time[-1]),
            "interval": show_duration(market.interval),
            "coin": market.coin,
            "stale_bars": int(market.stale.sum()),
            "settlements": len(market.settlement_time),
            "funding_intervals": dict(
                zip(map(show_duration, lengths), counts.tolist(), strict=True)
            ),
            "funding_sum": float(market.settlement_rate.sum()),
            "mean_basis": float(market.basis.mean()),
            "findings": [
                {
                    "kind": finding.kind,
                    "message": finding.message,
                    "warning": finding.warns,
                    "start": None if finding.start is None else iso(finding.start),
                    "end": None if finding.end is None else iso(finding.end),
                }
                for finding in self.findings
            ],
            "market": market.to_dict(),
        }

    def summary(self) -> Summary:
        market, facts = self.market, self.to_dict()
        paid = ", ".join(f"{n:,} of {length}" for length, n in facts["funding_intervals"].items())
        yearly = facts["funding_sum"] / (len(market) * market.dt)
        legs = {"spot": market.spot_volume, "perp": market.perp_volume}
        volume = [role for role, values in legs.items() if values is not None]
        rows = [
            ("Coin", market.coin or "not known"),
            ("Closes", f"{show_time(market.time[0])} to {show_time(market.time[-1])} UTC"),
            ("Bars", f"{len(market):,} of {facts['interval']}"),
            ("Stale bars", f"{facts['stale_bars']:,}"),
            ("Settlements", paid or "0"),
            ("Funding", f"{percent(facts['funding_sum'])} in all, {percent(yearly)} a year"),
            ("Mean basis", f"{number(1e4 * facts['mean_basis'])} bp"),
            ("Volume", " and ".join(volume) or "none"),
            *((f"Source of {role}", origin) for role, origin in market.origin.items()),
        ]
        warnings = any(finding.warns for finding in self.findings)
        tables = [Table("Understood", (), rows), self._by_year()]
        if self.findings:
            listed = sorted(self.findings, key=lambda finding: not finding.warns)
            lines = [(f"{'! ' * each.warns}{each.kind}", each.message) for each in listed]
            note = "! can change a result, and other commands repeat it." if warnings else ""
            tables.append(Table("Findings", (), lines, note))
        verdict = () if warnings else ("Nothing was found that should change a result.",)
        return Summary(market.describe(), verdict, tables)

    def _by_year(self) -> Table:
        market, rows = self.market, []
        years = (market.time - market.interval).astype("datetime64[ms]").astype("datetime64[Y]")
        for first, last in zip(*runs(years), strict=True):
            part = market[first : last + 1]
            counts = (len(part), part.stale.sum(), len(part.settlement_time))
            figures = (percent(part.settlement_rate.sum()), number(1e4 * part.basis.mean()))
            rows.append((str(years[first]), *(f"{count:,}" for count in counts), *figures))
        header = ("Year", "Bars", "Stale", "Settlements", "Funding", "Mean basis, bp")
        return Table("By year", header, rows)


def inspect_market(market: Market) -> Inspection:
    """Span, interval, gaps, stale bars, outliers, holes in the funding, and shifted legs."""
    first, last = market.time[0], market.time[-1]
    touching = (
        finding
        for finding in market.findings
        if (finding.start is None or finding.start <= last)
        and (finding.end is None or finding.end >= first)
    )
    return Inspection(market, tuple(touching))
