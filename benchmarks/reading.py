"""Reading and aligning five years of 1-minute bars, against pyarrow reading the same CSV files.

    python -m benchmarks.reading [YEARS]

Writes a seeded market in the plain format, with gaps and idle bars, to a temporary folder. Each
side then runs in a fresh process, in turn, and the medians are compared: of the whole process, and
of the reading alone, without start-up and imports. The target is at most 2.5 times pyarrow's
time, in under 2 GB.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.timing import compare
from carrywise.units import HOUR, MINUTE, YEAR, parse_time

PYARROW = """
from pyarrow import csv
def read(folder):
    return [csv.read_csv(path) for path in folder.glob("*.csv")]
"""
OURS = """
import pyarrow.csv, carrywise.data.readers.files
from carrywise import load_market as read
"""
TIMED = """
import pathlib, sys, time
began = time.perf_counter()
result = read(pathlib.Path(sys.argv[1]))
with open(sys.argv[2], "a") as log:
    print(time.perf_counter() - began, file=log)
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
    with TemporaryDirectory() as folder, TemporaryDirectory() as logs:
        # Elsewhere, as a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_market, Path(folder), years).result()
        programs = {"pyarrow.csv.read_csv": PYARROW, "carrywise.load_market": OURS}
        commands = {
            name: (sys.executable, "-c", code + TIMED, folder, Path(logs, name))
            for name, code in programs.items()
        }
        theirs, ours = compare(commands).values()
        # The first run of each only warms the caches.
        bare, aligned = (
            median(map(float, Path(logs, name).read_text().split()[1:])) for name in programs
        )
    print(f"Whole process: {ours.seconds / theirs.seconds:.2f} times pyarrow's (target 2.5)")
    print(f"Reading alone: {aligned / bare:.2f} times, {aligned:.2f} s against {bare:.2f} s")
    print(f"Peak memory: {ours.megabytes:.0f} MB (target 2000)")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
