"""A sweep's heat maps."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from carrywise.backtests.grid import show_value
from carrywise.backtests.sweep_result import Sweep
from carrywise.report.chart import Chart, Panel, chart, text, titled, unlisted, values
from carrywise.report.runs import MOST_DETAILED

MOST_CELLS = 100  # along one side
MEASURES = {"excess_return": ("Return a year over cash", ".2%"), "sharpe": ("Sharpe ratio", ".2f")}


def sweep_charts(result: Sweep) -> Iterator[Chart]:
    """For each market, each measure over the two settings that have the most values."""
    keys, shape = list(result.grid), [len(each) for each in result.grid.values()]
    shown = sorted(sorted(range(len(keys)), key=lambda axis: -shape[axis])[:2])
    strides = {axis: math.ceil(shape[axis] / MOST_CELLS) for axis in shown}
    labels = [
        [text(show_value(value)) for value in result.grid[keys[axis]][::stride]]
        for axis, stride in strides.items()
    ]
    caption = "A broad bright region is better evidence than one bright cell."
    if others := [key for axis, key in enumerate(keys) if axis not in shown]:
        caption += f" Each cell is the mean over {', '.join(others)}."
    if max(strides.values()) > 1:
        caption += " Neighbouring values are averaged."
    across, up = [*labels, [""]][:2]
    names = [*(keys[axis] for axis in shown), ""]
    markets = list(result.table.groupby("market", sort=False))[:MOST_DETAILED]
    for number, (market, runs) in enumerate(markets):
        place = np.unravel_index(runs["run"].to_numpy() % math.prod(shape), shape)
        x, y = [*(place[axis] // strides[axis] for axis in shown), 0 * place[0]][:2]
        for measure, (label, form) in MEASURES.items():
            grid = np.full((len(up), len(across)), np.nan)
            # One ruined run leaves its cell blank, where a mean of the rest would flatter it.
            cells = pd.Series(runs[measure].to_numpy()).groupby([y, x]).mean(skipna=False)
            grid[tuple(cells.index.to_frame().to_numpy().T)] = cells
            heat = {
                "type": "heatmap",
                "z": values(grid),
                "customdata": [[f"{a}, {b}".rstrip(", ") for a in across] for b in up],
                "colorscale": "Viridis",
                "colorbar": {"tickformat": form, "thickness": 10, "outlinewidth": 0},
                "hovertemplate": f"%{{customdata}}: %{{z:{form}}}<extra></extra>",
            }
            yield chart(
                f"{measure}_{number}" if number else measure,
                f"{label} on {market}",
                caption,
                Panel(names[1], [unlisted(heat)], "", 1.8 if len(up) > 1 else 1, _ticks(up)),
                x=titled(names[0], **_ticks(across)),
                hovermode="closest",
            )


def _ticks(labels: list[str]) -> dict[str, object]:
    step = math.ceil(len(labels) / 8)
    places = list(range(0, len(labels), step))
    return {"tickvals": places, "ticktext": labels[::step], "showgrid": False, "zeroline": False}
