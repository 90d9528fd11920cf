"""The figures of the paper's experiment, and of strategies on many synthetic markets."""

from collections.abc import Iterator, Mapping

import numpy as np

from carrywise.backtests.montecarlo.draws import Draws
from carrywise.backtests.montecarlo.simulation import Simulation
from carrywise.backtests.stats.distribution import Distribution
from carrywise.report.chart import Chart, Panel, Trace, chart, colours, faint, line, ribbon, titled
from carrywise.report.model import solution_charts
from carrywise.strategy.control.solution import solve
from carrywise.units import Floats

VARIABLES = {"D": "Basis D", "N": "Position N", "X": "Wealth X"}
_BEFORE_CLOSING = "Wealth is before the closing charge, which flatters a policy that still holds."
_DASH = {"finite": "solid", "stationary": "dash"}


def simulation_charts(result: Simulation) -> Iterator[Chart]:
    """The paper's two figures, then the spread over paths."""
    time, policies, colour = result.times, result.policies, colours(result.policies)
    yield from solution_charts(solve(result.model))
    paths, bands = [], []
    for variable, label in VARIABLES.items():
        lines, spreads = [], []
        for name, outcome in policies.items():
            low, _, median, _, high = outcome.bands[variable]
            path = outcome.samples[variable][0]
            lines.append(line(time, path, name, colour[name], dash=_DASH[name]))
            spreads += [line(time, median, name, colour[name], dash=_DASH[name])]
            spreads += ribbon(time, low, high, name, colour[name])
        paths.append(Panel(label, lines))
        bands.append(Panel(label, spreads))
    caption = (
        "Both policies meet the same noise, and the basis differs only by their own impact. "
        f"{_BEFORE_CLOSING}"
    )
    yield chart("path", "One path", caption, *paths, x=titled("t, years"))
    caption = f"The median, and the range from 5% to 95% of paths. {_BEFORE_CLOSING}"
    yield chart("bands", "All paths", caption, *bands, x=titled("t, years"))
    wealth = {name: outcome.wealth for name, outcome in policies.items()}
    yield chart(
        "wealth",
        "Final wealth",
        "After the closing charge. The outer 0.1% on each side is left out.",
        Panel("Density", _histograms(wealth, colour)),
        x=titled("Wealth at T"),
    )


def draws_charts(result: Draws) -> Iterator[Chart]:
    """For each measure, the share of markets on which a strategy came out at or below it."""
    runs = dict(tuple(result.table.groupby("strategy", sort=False)))
    colour = colours(runs)
    for measure, label in (
        ("excess_return", "Return a year over cash"),
        ("gain_over_hold", "Gain a year over hold"),
        ("max_drawdown", "Worst drawdown"),
    ):
        curves = [
            _cumulative(rows[measure].to_numpy(), name, colour[name])
            for name, rows in runs.items()
            if (name, measure) != ("hold", "gain_over_hold")
        ]
        if not curves:
            continue
        better = "left" if measure == "max_drawdown" else "right"
        yield chart(
            measure,
            label,
            f"The share of markets at or below each value. Further {better} is better.",
            Panel("Share of markets", curves, ".0%"),
            x=titled(label, tickformat="~%", hoverformat=".2%"),
            hovermode="closest",
        )


def _cumulative(outcomes: Floats, name: str, colour: str) -> Trace:
    # A ruined run has no figure. It ranks lowest, so the curve starts above zero.
    known = np.sort(outcomes[np.isfinite(outcomes)])
    shares = np.arange(len(outcomes) - len(known), len(outcomes) + 1) / len(outcomes)
    return line(np.r_[known[:1], known], shares if len(known) else [], name, colour, shape="hv")


def _histograms(found: Mapping[str, Distribution], colour: Mapping[str, str]) -> list[Trace]:
    traces = []
    for name, each in found.items():
        density = each.counts / each.counts.sum() / np.diff(each.edges)
        outline = line(each.edges, np.append(density, 0), name, colour[name], shape="hv")
        traces.append(outline | {"fill": "tozeroy", "fillcolor": faint(colour[name])})
    return traces
