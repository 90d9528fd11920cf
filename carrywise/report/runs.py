"""The figures of a backtest, and of any set of ledgers on the same bars."""

from collections.abc import Iterator, Mapping

import numpy as np

from carrywise.backtests.backtest import Backtest, Run
from carrywise.backtests.ledger import SOURCES
from carrywise.backtests.metrics import drawdown, headroom
from carrywise.data.market import Market
from carrywise.report.chart import (
    DIVERGING,
    GREY,
    INK,
    PALETTE,
    RED,
    Chart,
    Panel,
    bars,
    chart,
    colours,
    first_on_top,
    line,
    points,
    ribbon,
    text,
    unlisted,
    values,
)
from carrywise.strategy.baselines import Cash
from carrywise.units import YEAR

Runs = Mapping[str, Run]
# Figures that are drawn for each strategy stop here, to bound the size of the page.
MOST_DETAILED = 6
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def backtest_charts(result: Backtest) -> Iterator[Chart]:
    """A backtest's figures, in the order of its page."""
    extra = {} if result.hindsight is None else {"hindsight": result.hindsight}
    return run_charts(result.market, result.runs, extra, result.hold)


def run_charts(market: Market, runs: Runs, extra: Runs, hold: Run | None = None) -> Iterator[Chart]:
    """Figures for runs on the bars of `market`. The `extra` ones appear in comparisons only."""
    compared = {**runs, **extra}
    colour = colours(compared)
    trading = [(name, run) for name, run in runs.items() if not isinstance(run.strategy, Cash)]
    detailed = dict(trading[:MOST_DETAILED])
    yield _equity(market, compared, colour)
    rivals = {name: run for name, run in {**detailed, **extra}.items() if run is not hold}
    if hold is not None and rivals:
        yield _against_hold(market, rivals, hold, colour)
    yield _positions(market, detailed, colour)
    yield _sources(compared)
    if detailed:
        yield _years({**detailed, **extra}, colour)
        yield _months(market, detailed)
    if any(run.ledger["short"].any() for run in detailed.values()):
        yield _margin(market, detailed, colour)
    for name, run in detailed.items():
        if any(run.fits.values()):
            yield _fits(name, run, colour[name])


def _equity(market: Market, runs: Runs, colour: Mapping[str, str]) -> Chart:
    equity = {name: run.ledger["equity"].to_numpy() for name, run in runs.items()}
    levels = [line(market.time, e, name, colour[name]) for name, e in equity.items()]
    falls = [line(market.time, -drawdown(e), n, colour[n], width=1) for n, e in equity.items()]
    return chart(
        "equity",
        "Equity and drawdown",
        "After every cost. Click a name to hide it; drag to zoom.",
        Panel("Equity", first_on_top(levels), "~s", 2),
        Panel("Drawdown", first_on_top(falls), "~%"),
    )


def _against_hold(market: Market, runs: Runs, hold: Run, colour: Mapping[str, str]) -> Chart:
    base = hold.ledger["equity"].where(hold.ledger["equity"] > 0)
    lead = [line(market.time, r.ledger["equity"] / base - 1, n, colour[n]) for n, r in runs.items()]
    return chart(
        "against_hold",
        "Lead over hold",
        "Equity over that of simply holding. A lead won in one spell is weaker evidence than a "
        "steady one.",
        Panel("Lead", first_on_top(lead), "+~%"),
    )


def _positions(market: Market, runs: Runs, colour: Mapping[str, str]) -> Chart:
    time, panels = market.time, []
    for name, run in runs.items():
        ledger = run.ledger
        band = ribbon(time, ledger["band_low"], ledger["band_high"], name, colour[name])
        held = line(time, ledger["exposure"], name, colour[name], width=1.2)
        traces = [*map(unlisted, [*band, held])]
        panels.append(Panel(name[:18], traces, ".0%", 0.7, {"range": [-0.05, 1.05]}))
    rate = market.settlement_rate * YEAR / market.settlement_interval
    basis = line(time, 1e4 * market.basis, "Basis, bp", GREY, width=1)
    funding = line(market.settlement_time, rate, "Funding a year", INK, width=1)
    return chart(
        "position",
        "Position within its band",
        "The line is the position and the shading its band, as shares of the exposure limit. "
        "Below them are the basis and each settlement at a yearly rate.",
        *panels,
        Panel("Basis, bp", [unlisted(basis)], weight=0.8),
        Panel("Funding a year", [unlisted(funding)], "~%", 0.8),
    )


def _sources(runs: Runs) -> Chart:
    parts = [run.performance.contribution for run in runs.values()]
    stacks = [
        bars(list(runs), [part[source] for part in parts], source.capitalize(), colour)
        for source, colour in zip(SOURCES, PALETTE, strict=True)
        if any(part[source] for part in parts)
    ]
    return chart(
        "sources",
        "P&L by source",
        "What each source added to the return a year. Costs lie below zero.",
        Panel("Return a year", stacks or [bars(list(runs), [0] * len(runs), "None", GREY)], "~%"),
        x={"type": "category"},
        barmode="relative",
        bargap=0.45,
    )


def _years(runs: Runs, colour: Mapping[str, str]) -> Chart:
    groups = [
        bars(list(r.by_year), [p.excess_return * p.years for p in r.by_year.values()], n, colour[n])
        for n, r in runs.items()
    ]
    return chart(
        "years",
        "Return over cash by year",
        "Part of a year shows what was earned in that part.",
        Panel("Over cash", groups, "~%"),
        x={"type": "category"},
    )


def _months(market: Market, runs: Runs) -> Chart:
    month = (market.time[1:] - 1).astype("datetime64[ms]").astype("datetime64[M]").astype(np.int64)
    months, starts = np.unique(month, return_index=True)
    rows = np.append(starts, len(month))
    years = np.arange(months[0] // 12, months[-1] // 12 + 1)
    panels = []
    for name, run in runs.items():
        equity = run.ledger["equity"].where(run.ledger["equity"] > 0).to_numpy()[rows]
        grid = np.full(12 * len(years), np.nan)
        cash = run.cash_rate * np.diff(market.time[rows]) / YEAR
        grid[months - 12 * years[0]] = 100 * (np.diff(np.log(equity)) - cash)
        cells = {
            "type": "heatmap",
            "name": text(name),
            "x": MONTHS,
            "y": [str(1970 + year) for year in years],
            "z": values(grid.reshape(-1, 12)),
            "text": [
                ["" if np.isnan(v) else f"{v:z.1f}" for v in row] for row in grid.reshape(-1, 12)
            ],
            "texttemplate": "%{text}",
            "hovertemplate": "%{x} %{y}: %{z:.2f}%<extra></extra>",
            "hoverongaps": False,
            "coloraxis": "coloraxis",
            "xgap": 2,
            "ygap": 2,
        }
        axis = {"type": "category", "autorange": "reversed", "showgrid": False}
        panels.append(Panel(name[:18], [unlisted(cells)], "", max(len(years), 3) * 0.15, axis))
    return chart(
        "months",
        "Return over cash by month, in percent",
        "Blue beat cash, and red trailed it.",
        *panels,
        x={"showgrid": False, "dtick": 1},
        coloraxis={"colorscale": DIVERGING, "cmid": 0, "showscale": False},
        hovermode="closest",
    )


def _margin(market: Market, runs: Runs, colour: Mapping[str, str]) -> Chart:
    traces = []
    for name, run in runs.items():
        room = np.clip(headroom(run.ledger), 0, 1)
        traces.append(line(market.time, room, name, colour[name], width=1))
        if len(hit := np.flatnonzero(run.ledger["liquidated"])):
            traces.append(
                points(market.time[hit], 0.0 * hit, "Liquidated", RED, symbol="x", size=9)
            )
    return chart(
        "margin",
        "Margin",
        "How much higher the mark would have had to go, in each bar, to liquidate the short. "
        "The top edge stands for 100% or more, or no position.",
        Panel("Room to liquidation", first_on_top(traces), ".0%", axis={"range": [-0.03, 1.02]}),
    )


def _fits(name: str, run: Run, colour: str) -> Chart:
    time = np.array(list(run.fits), dtype=np.int64)
    keys = list(dict.fromkeys(key for fit in run.fits.values() for key in fit))[:10]
    panels = []
    for key in keys:
        fitted = [fit.get(key, np.nan) for fit in run.fits.values()]
        steps = unlisted(line(time, fitted, key, colour, shape="hv"))
        panels.append(Panel(key.replace("_", " "), [steps], ".3~g", 0.6))
    return chart(
        f"fits_{name}",
        f"Fitted parameters of {name}",
        "Each refit uses the year before it, and nothing later.",
        *panels,
    )
