"""The cost of the backtest command: python -m benchmarks.backtest FOLDER

FOLDER holds five years of hourly bars from 2020 on, as CSV files in the plain format. Every figure
is the median of five whole processes, warm, run in turn.

The floor imports the libraries that a backtest itself loads, and reads the files with pandas. The
longer market is the same history ten times over, end to end, so it also has ten times the refits.
The flows are a daily supply that grows from 100 million to about 2 billion, and often falls.
"""

import math
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

from benchmarks.timing import CARRYWISE, compare

FLOOR = """
import pathlib, sys
import numba, numpy, pandas, pyarrow.csv, pydantic, rich.table, scipy.linalg, typer
for file in pathlib.Path(sys.argv[1]).glob("*.csv"):
    pandas.read_csv(file)
"""
# Every second copy runs backward, so that prices do not jump at the joins.
REPEAT = """
import pathlib, sys, pandas
source, target = map(pathlib.Path, sys.argv[1:])
opens = pandas.read_csv(source / "perp.csv")["timestamp"]
first, span = opens.min(), opens.max() - opens.min() + opens.diff().min()
for file in source.glob("*.csv"):
    table, copies = pandas.read_csv(file), []
    for copy in range(10):
        offset = table["timestamp"] - first
        if copy % 2 and file.stem != "funding":
            offset = opens.max() - table["timestamp"]
        copies.append(table.assign(timestamp=(first + copy * span + offset).astype("int64")))
    pandas.concat(copies).sort_values("timestamp").to_csv(target / file.name, index=False)
"""
FOUR = ("feedback", "hold", "threshold", "cash")


def write_supply(path: Path) -> None:
    supply = (1e8 * math.exp(day / 600 + math.sin(day / 9) / 5) for day in range(1830))
    rows = (f"{date(2020, 1, 1) + timedelta(day)},{level:.0f}" for day, level in enumerate(supply))
    path.write_text("\n".join(["date,supply", *rows]))


def main(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        longer, supply, out = (Path(scratch, name) for name in ("longer", "supply.csv", "out"))
        longer.mkdir()
        subprocess.run([sys.executable, "-c", REPEAT, folder, longer], check=True)
        write_supply(supply)

        def backtest(market: Path, names: tuple[str, ...], *flags: object) -> list[object]:
            terms = ["--start", "2021-01-01", "--staking", "0.03"]
            chosen = [word for name in names for word in ("--strategy", name)]
            return [*CARRYWISE, "backtest", market, *terms, *chosen, "--out", out, *flags]

        bare = ("--impact", "none", "--no-report")
        floor, four, tenfold, feedback, banded, five, report, flows, _ = compare(
            {
                "import the libraries and read the files": [sys.executable, "-c", FLOOR, folder],
                "feedback, hold, threshold and cash": backtest(folder, FOUR, *bare),
                "the same on ten times the bars": backtest(longer, FOUR, *bare),
                "feedback alone": backtest(folder, ("feedback",), *bare),
                "banded alone": backtest(folder, ("banded",), *bare),
                "all five, with impact": backtest(folder, (), "--crowding", 0, "--no-report"),
                "the same with the report": backtest(folder, (), "--crowding", 0),
                "the same with flows and crowding": backtest(folder, (), "--flows", supply),
                "--help": [*CARRYWISE, "--help"],
            }
        ).values()
    print(f"\nbacktest over the floor     {four.seconds / floor.seconds:5.2f}  (at most 2)")
    print(f"ten times the bars, time    {tenfold.seconds / four.seconds:5.2f}  (at most 10)")
    print(f"ten times the bars, memory  {tenfold.megabytes / four.megabytes:5.2f}  (at most 10)")
    print(f"banded over feedback        {banded.seconds / feedback.seconds:5.2f}  (at most 3)")
    print(f"with the report over none   {report.seconds / five.seconds:5.2f}  (at most 2)")
    print(f"flows and crowding over none{flows.seconds / report.seconds:5.2f}  (at most 1.5)")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
