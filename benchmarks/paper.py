"""The cost of a paper replay: python -m benchmarks.paper FOLDER [STRATEGY]

FOLDER holds hourly bars from 2020 to 2022 or later, in the plain format; `synthetic` works too.
The replay covers 2021, with a commit for each bar, and the account's defaults.

A bar's cost is the process's CPU time, and memory is its peak resident size, both by quarter. A
restart is the wall time from starting the command to its first new bar, on copies of the journal
taken two days after the start and two days before the end: the median of five, run in turn. Half
a year is the wall time of the whole command, warm: the median of three.
"""

import resource
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from statistics import median

from benchmarks.timing import CARRYWISE
from carrywise.adapters.markets import load_market
from carrywise.paper.notices import Notice
from carrywise.paper.replay import replay

START, MIDDLE, END = "2021-01-01", "2021-07-02", "2022-01-01"
BARS, EDGE = 365 * 24, 48


def copy(source: Path, target: Path) -> None:
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def replay_year(market: str, strategy: str, scratch: Path) -> None:
    journal, booked, marks = scratch / "year.db", 0, []

    def tell(notice: Notice) -> None:
        nonlocal booked
        if notice.kind not in ("bar", "trade"):
            return
        if booked in (EDGE, BARS - EDGE):
            copy(journal, scratch / ("start.db" if booked == EDGE else "end.db"))
        # The first bars load the compiled step.
        if booked == EDGE or (booked and booked % (BARS // 4) == 0):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            marks.append((booked, time.process_time(), peak))
        booked += 1

    replay(load_market(market), journal, strategy, start=START, end=END, tell=tell)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    for quarter, (before, after) in enumerate(pairwise(marks), 1):
        cost = (after[1] - before[1]) / (after[0] - before[0])
        print(f"quarter {quarter}: {cost * 1e3:.2f} ms a bar, {after[2] / unit:.0f} MB")
    print(f"journal: {journal.stat().st_size / 2**20:.1f} MB")


def main(market: str, strategy: str = "banded") -> None:
    def seconds(journal: Path, end: str, whole: bool) -> float:
        flags = ["--strategy", strategy, "--journal", str(journal), "--start", START, "--end", end]
        command, began = [*CARRYWISE, "paper", "run", market, *flags], time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            assert run.stdout is not None
            assert run.stdout.readline(), "The command failed. Run it to see why."
            first = time.perf_counter()
            if not whole:
                run.terminate()
            run.communicate()
        assert run.returncode == 0
        return (time.perf_counter() if whole else first) - began

    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        replay_year(market, strategy, scratch)
        restarts: dict[str, list[float]] = {"start": [], "end": []}
        for turn in range(5):
            for name, times in restarts.items():
                copy(scratch / f"{name}.db", journal := scratch / f"{name}-{turn}.db")
                times.append(seconds(journal, END, whole=False))
        early, late = map(median, restarts.values())
        print(f"restart: {early:.2f} s at the start, {late:.2f} s at the end, {late / early:.2f}x")
        half = median(seconds(scratch / f"half-{turn}.db", MIDDLE, whole=True) for turn in range(3))
        print(f"half a year: {half:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
