"""Reading and aligning five years of 1-minute bars, against pyarrow reading the same CSV files.

    python -m benchmarks.reading [YEARS]

Writes a seeded market in the plain format, with gaps and idle bars, to a temporary folder. Each
side then runs as a whole process, in turn, and the medians are compared. The target is at most
three times pyarrow's time, in under 2 GB.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.timing import compare
from carrywise.units import HOUR, MINUTE, YEAR, parse_time

PYARROW = """
import pathlib, sys
from pyarrow import csv
tables = [csv.read_csv(path) for path in pathlib.Path(sys.argv[1]).glob("*.csv")]
"""
OURS = """
import sys
from carrywise.data.files import read_market
read_market(sys.argv[1])
"""


def write_market(folder: Path, years: float) -> None:
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    rng, bars = np.random.default_rng(0), round(years * YEAR / MINUTE)
    time = parse_time("2020-01-01") + MINUTE * np.arange(bars)
    spot = 2000 * np.exp(np.cumsum(rng.normal(0, 8e-4, bars)))
    for role, deviation in {"spot": 0.0, "perp": 1e-4, "mark": 5e-5}.items():
        close = spot * (1 + rng.normal(deviation, deviation, bars))
        prices = {"open": np.roll(close, 1), "high": close * 1.001, "low": close * 0.999}
        columns = {name: values.round(2) for name, values in {**prices, "close": close}.items()}
        if role != "mark":
            columns["volume"] = rng.uniform(1, 900, bars).round(3) * (rng.random(bars) > 1e-4)
        table = pa.table({"timestamp": time, **columns}).filter(rng.random(bars) > 1e-4)
        csv.write_csv(table, folder / f"{role}.csv")
    settled = time[:: 8 * HOUR // MINUTE]
    rates = {"timestamp": settled, "funding_rate": rng.normal(1e-4, 1e-4, len(settled)).round(8)}
    csv.write_csv(pa.table(rates), folder / "funding.csv")


def main(years: float = 5.0) -> None:
    with TemporaryDirectory() as folder:
        # Elsewhere, as a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_market, Path(folder), years).result()
        programs = {"pyarrow.csv.read_csv": PYARROW, "read_market": OURS}
        commands = {name: (sys.executable, "-c", code, folder) for name, code in programs.items()}
        theirs, ours = compare(commands).values()
    print(f"Ratio {ours.seconds / theirs.seconds:.2f} (target 3), {ours.megabytes:.0f} MB (2000)")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
