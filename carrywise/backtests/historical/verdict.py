"""A backtest in tables and plain words."""

import math
from collections.abc import Callable, Mapping

from carrywise.backtests.engine.cash_flows import SOURCES
from carrywise.backtests.historical.comparison import Comparison
from carrywise.backtests.historical.runs import Run
from carrywise.backtests.stats.intervals import Gain
from carrywise.backtests.stats.metrics import Performance
from carrywise.strategy.policies.baselines import Cash
from carrywise.tables import Summary, Table, number, percent
from carrywise.units import parse_time, show_time

Runs = Mapping[str, Run]

WHOLE_YEAR = 0.995

FIGURES: dict[str, Callable[[Performance], str]] = {
    "Return a year": lambda p: percent(p.annual_return),
    "Over cash": lambda p: percent(p.excess_return),
    "Volatility": lambda p: percent(p.volatility),
    "Sharpe": lambda p: number(p.sharpe),
    "Worst drawdown": lambda p: percent(p.max_drawdown),
    "Turnover a year": lambda p: number(p.turnover, ".1f"),
    "Time in market": lambda p: percent(p.time_in_market, 0),
    "Least room to liquidation": lambda p: percent(p.closest_approach, 1),
    "Final equity": lambda p: number(p.final_equity, ",.0f"),
}


def summarise(result: Comparison) -> Summary:
    """What each strategy earned, how sure that is, and what it rests on."""
    runs = dict(result.runs)
    if result.hindsight is not None:
        runs["hindsight"] = result.hindsight
    gains = {name: run.gain(result.hold) for name, run in runs.items() if run is not result.hold}
    verdict = [check.describe() for check in result.lookahead.values() if not check.passed]
    if result.market.synthetic:
        verdict.append("This market is synthetic. These figures say nothing about a real one.")
    verdict += [_verdict(name, run, gains.get(name)) for name, run in result.runs.items()]
    verdict += _unevenness(result.runs)
    if result.hindsight is not None:
        verdict.append(
            "In hindsight, knowing all future funding, the best timing between flat and hold "
            f"earned {percent(result.hindsight.performance.excess_return)} a year over cash. "
            "Nobody could have traded it."
        )
    verdict += [check.describe() for check in result.lookahead.values() if check.passed]
    tables = [
        _overall(runs, gains),
        _against_hold(gains, result.hold),
        _sources(runs),
        _years(runs),
    ]
    return Summary(
        title=f"Backtest on {result.market.describe()}",
        verdict=verdict,
        tables=[table for table in (*tables, _liquidations(runs)) if table.rows],
        assumptions=result.assumptions,
        warnings=result.warnings,
    )


def _verdict(name: str, run: Run, over_hold: Gain | None) -> str:
    figures, excess = run.performance, run.gain()
    count = len(run.liquidations)
    harm = f" It was liquidated {'once' if count == 1 else f'{count} times'}." if count else ""
    if not math.isfinite(figures.excess_return):
        return f"{name} lost all of its capital.{harm}"
    if isinstance(run.strategy, Cash):
        return f"{name} earned the cash rate, {percent(run.cash_rate)} a year."
    text = f"{name} earned {percent(figures.excess_return)} a year over cash"
    if math.isfinite(excess.low):
        text += f" (95% interval {_interval(excess)})"
    return f"{text}.{'' if over_hold is None else _compare(over_hold)}{harm}"


def _unevenness(runs: Runs) -> list[str]:
    """The first strategy's worst and best whole years, which a mean hides."""
    name, run = next(iter(runs.items()))
    years = {y: p.excess_return for y, p in run.by_year.items() if p.years > WHOLE_YEAR}
    if isinstance(run.strategy, Cash) or len(years) < 2 or not math.isfinite(sum(years.values())):
        return []
    worst, best = min(years, key=years.__getitem__), max(years, key=years.__getitem__)
    return [
        f"Year by year, {name} ranged from {percent(years[worst])} over cash in {worst} to "
        f"{percent(years[best])} in {best}."
    ]


def _compare(gain: Gain) -> str:
    if not math.isfinite(gain.estimate):
        return " hold lost all of its capital."
    if abs(gain.estimate) < 5e-5:
        return " It matched hold."
    if not math.isfinite(gain.low):
        sure = "over too few days to tell from luck"
    elif gain.low > 0 or gain.high < 0:
        sure = "which is unlikely to be luck"
    else:
        sure = "which could be luck"
    side = "beat" if gain.estimate > 0 else "trailed"
    return f" It {side} hold by {percent(abs(gain.estimate))} a year, {sure}."


def _interval(gain: Gain) -> str:
    return f"{percent(gain.low)} to {percent(gain.high)}" if math.isfinite(gain.low) else "-"


def _overall(runs: Runs, gains: Mapping[str, Gain]) -> Table:
    rows = [
        [label, *(show(r.performance) for r in runs.values())] for label, show in FIGURES.items()
    ]
    if gains:
        cells = (number(gains[name].estimate, "+.2%") if name in gains else "-" for name in runs)
        rows.insert(list(FIGURES).index("Over cash") + 1, ["Over hold", *cells])
    note = (
        "Returns are logarithmic. Carry is persistent and its disasters are rare, so the Sharpe "
        "ratio overstates how safe it is. Turnover is one leg's, in multiples of equity. Room to "
        "liquidation is how much higher the mark would have had to go."
    )
    return Table("After every cost", ["", *runs], rows, note)


def _against_hold(gains: Mapping[str, Gain], hold: Run) -> Table:
    return Table(
        f"Gain a year over hold, which earned {percent(hold.performance.excess_return)} over cash",
        ["", "Gain", "95% interval"],
        [[name, number(gain.estimate, "+.2%"), _interval(gain)] for name, gain in gains.items()],
        "From a block bootstrap of daily returns. It cannot know of regimes this history lacks.",
    )


def _sources(runs: Runs) -> Table:
    parts = [run.performance.contribution for run in runs.values()]
    used = [s for s in SOURCES if any(run.performance.pnl[s] for run in runs.values())]
    rows = [[source.capitalize(), *(percent(part[source]) for part in parts)] for source in used]
    return Table("Return a year by source", ["", *runs], rows)


def _years(runs: Runs) -> Table:
    rows = []
    for year, figures in next(iter(runs.values())).by_year.items():
        label = year if figures.years > WHOLE_YEAR else f"{year} ({_span(figures.years)})"
        parts = (run.by_year[year] for run in runs.values())
        rows.append([label, *(percent(earned(part)) for part in parts)])
    note = "Part of a year shows what was earned in it." if any("(" in r[0] for r in rows) else ""
    return Table("Return over cash by year", ["", *runs], rows, note)


def earned(part: Performance) -> float:
    """A calendar year's return over cash. At a yearly rate, a few days would look wild."""
    return part.excess_return * (1 if part.years > WHOLE_YEAR else part.years)


def _span(years: float) -> str:
    days = 365 * years
    return f"{days:.0f} days" if days >= 2 else f"{24 * days:.2g}h"


def _liquidations(runs: Runs) -> Table:
    rows = [
        [
            name,
            show_time(parse_time(event["time"])),
            number(event["liquidation_price"], ",.6g"),
            number(event["mark_high"], ",.6g"),
            number(event["loss"], ",.0f"),
        ]
        for name, run in runs.items()
        for event in run.liquidations[:10]
    ]
    note = "The loss runs to the sale of the spot leg. Up to ten each are shown; the JSON has all."
    return Table("Liquidations", ["", "When", "Liquidation price", "Mark", "Loss"], rows, note)
