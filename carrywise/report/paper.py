"""The figures of a paper run."""

from collections.abc import Iterator

from carrywise.paper.report import PaperReport
from carrywise.report.chart import BLUE, ORANGE, Chart, Panel, chart, points, titled
from carrywise.report.runs import run_charts


def paper_charts(result: PaperReport) -> Iterator[Chart]:
    """The run beside its backtest, and what its fills cost."""
    if len(result.market) < 2:
        return
    yield from run_charts(result.market, {"paper": result.paper}, {"backtest": result.backtest})
    fills = result.fills[result.fills["notional"] > 0].sort_values("notional")
    if result.live and len(fills):
        size = fills["notional"]
        costs = [
            points(size, 1e4 * fills["cost"] / size, "From the books", BLUE),
            points(size, 1e4 * fills["expected_cost"] / size, "Expected", ORANGE, symbol="x"),
        ]
        yield chart(
            "fills",
            "What the fills cost",
            "Slippage on both legs, before fees, against what the model expected.",
            Panel("Slippage, bp", costs),
            x=titled("Notional", type="log", tickformat="~s"),
            hovermode="closest",
        )
