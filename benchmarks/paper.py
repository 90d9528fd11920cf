"""The cost of a paper replay: python -m benchmarks.paper FOLDER [STRATEGY]

FOLDER holds hourly bars from 2020 to 2022 or later, in the plain format; `synthetic` works too.
The replay covers 2021, with a commit for each bar, and the account's defaults.

A bar's cost is wall and CPU time by quarter, refits and commits included. Memory is the resident
size at each quarter's end, not the peak, which reading the files would set. A restart is the wall
time from starting the command to its first new bar, on copies of the journal taken two days after
the start and two days before the end: the median of five, run in turn. Imports are most of that,
so the part that does grow, checking and reading the journal, is also timed alone. Half a year is
the wall time of the whole command, warm: the median of three.
"""

import os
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
from carrywise.paper.journal.opening import reading
from carrywise.paper.notices import Notice
from carrywise.paper.replay import replay

START, MIDDLE, END = "2021-01-01", "2021-07-02", "2022-01-01"
BARS, EDGE = 365 * 24, 48


def copy(source: Path, target: Path) -> None:
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def resident_megabytes() -> float:
    if (statm := Path("/proc/self/statm")).exists():
        return int(statm.read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())])) / 2**10


def seconds_to_read(path: Path) -> float:
    began = time.perf_counter()
    with reading(path) as journal:
        journal.market()
    return time.perf_counter() - began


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
            marks.append((booked, time.perf_counter(), time.process_time(), resident_megabytes()))
        booked += 1

    replay(load_market(market), journal, strategy, start=START, end=END, tell=tell)
    for quarter, (before, after) in enumerate(pairwise(marks), 1):
        wall, cpu = (1e3 * (after[k] - before[k]) / (after[0] - before[0]) for k in (1, 2))
        print(f"quarter {quarter}: {wall:.2f} ms a bar ({cpu:.2f} of CPU), {after[3]:.0f} MB")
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
        early, late = (
            median(seconds_to_read(scratch / f"{name}.db") for _ in range(5)) for name in restarts
        )
        print(f"of which the journal: {early:.3f} s at the start, {late:.3f} s at the end")
        half = median(seconds(scratch / f"half-{turn}.db", MIDDLE, whole=True) for turn in range(3))
        print(f"half a year: {half:.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
