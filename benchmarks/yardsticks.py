"""What each strategy earned on real history: python -m benchmarks.yardsticks FOLDER

FOLDER holds binance-eth, binance-btc and binance-sol in the plain format. It prints the tables of
docs/results.md, in % a year over cash.
"""

import sys
from collections.abc import Iterable
from pathlib import Path
from statistics import mean

import carrywise

# The column's name, the coin, its staking rate and the first day of trading.
COLUMNS = (
    ("ETH, 3% staking", "eth", 0.03, "2021-01-01"),
    ("ETH, no staking", "eth", 0.0, "2021-01-01"),
    ("BTC", "btc", 0.0, "2021-01-01"),
    ("SOL", "sol", 0.0, "2021-10-01"),
)
STRATEGIES = ("banded", "feedback", "threshold", "hold")


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[str | float]]) -> None:
    names = list(header)
    print(f"\n{title}\n\n| | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
    for row in rows:
        print("|", " | ".join(c if isinstance(c, str) else f"{100 * c:.2f}" for c in row), "|")


def main(folder: Path) -> None:
    for impact in ("none", "estimate"):
        results = {
            name: carrywise.backtest(
                carrywise.load_market(folder / f"binance-{coin}"),
                STRATEGIES,
                carrywise.Account(staking=staking, impact=impact),
                start=start,
                hindsight=True,
            )
            for name, coin, staking, start in COLUMNS
        }
        figures = {name: result.to_dict() for name, result in results.items()}
        runs = {f"`{s}`": [each["strategies"][s] for each in figures.values()] for s in STRATEGIES}
        runs["Hindsight"] = [each["hindsight"] for each in figures.values()]
        returns = {name: [run["excess_return"] for run in row] for name, row in runs.items()}
        rows = ([name, *row, mean(row)] for name, row in returns.items())
        table(f"With --impact {impact}", [*results, "Mean"], rows)
        if impact != "none":
            break
        gains = {
            f"Over `{other}`": [r["banded"].gain(r[other]) for r in results.values()]
            for other in ("hold", "threshold")
        }
        spans = (
            [name, *("{:.2f} ({:.2f} to {:.2f})".format(*(100 * x for x in g[:3])) for g in row)]
            for name, row in gains.items()
        )
        table("The gain of banded, with its 95% interval", results, spans)
        years = list(runs["`hold`"][0]["by_year"])
        yearly = (
            [f"{column}: {name}"]
            + [row[at]["by_year"].get(year, {}).get("excess_return", "") for year in years]
            for at, column in enumerate(results)
            for name, row in list(runs.items())[: len(STRATEGIES)]
        )
        table("By year", years, yearly)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
