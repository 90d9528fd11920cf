"""The cost of a paper replay: python -m benchmarks.paper [MARKET] [STRATEGY] [YEAR]

MARKET is a book or a single market with hourly bars, and by default a synthetic book of nine. The
replay covers YEAR, by default the market's second, with a commit for each bar and the account's
defaults. A built-in strategy is planned a refit at a time. So that the cost of a plug-in, or of a
live bar, shows too, a subclass of it then replays ten days, and is asked at each bar.

A bar's cost is wall and CPU time by quarter, refits and commits included. Memory is the resident
size at each quarter's end, not the peak, which reading the files would set. A restart is the wall
time from starting the command to its first new bar, on copies of the journal taken two days after
the start and two days before the end: the median of five, run in turn. Imports are most of that,
so the part that does grow, checking and reading the journal, is also timed alone, in CPU time.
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
from carrywise.data.book import Book
from carrywise.data.market import Market
from carrywise.paper.journal.opening import reading
from carrywise.paper.journal.stored import stored_book
from carrywise.paper.notices import Notice
from carrywise.paper.replay import replay
from carrywise.strategy.policies.registry import as_strategy
from carrywise.units import DAY, HOUR, iso, parse_time

NINE = "synthetic:book,markets=9,years=2.1"
BARS, EDGE, PLUG_IN_BARS = 365 * 24, 48, 240


def copy(source: Path, target: Path) -> None:
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def resident_megabytes() -> float:
    if (statm := Path("/proc/self/statm")).exists():
        return int(statm.read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())])) / 2**10


def seconds_to_read(path: Path) -> float:
    began = time.process_time()
    with reading(path) as journal:
        stored_book(journal)
    return time.process_time() - began


def replay_year(market: Market | Book, strategy: str, start: int, scratch: Path) -> None:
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

    replay(market, journal, strategy, start=start, end=start + BARS * HOUR, tell=tell)
    for quarter, (before, after) in enumerate(pairwise(marks), 1):
        wall, cpu = (1e3 * (after[k] - before[k]) / (after[0] - before[0]) for k in (1, 2))
        print(f"quarter {quarter}: {wall:.2f} ms a bar ({cpu:.2f} of CPU), {after[3]:.0f} MB")
    print(f"journal: {journal.stat().st_size / 2**20:.1f} MB")


def replay_plug_in(market: Market | Book, strategy: str, start: int, scratch: Path) -> None:
    marks = []

    def tell(notice: Notice) -> None:
        if notice.kind in ("bar", "trade"):
            marks.append((time.perf_counter(), time.process_time()))

    class PlugIn(type(as_strategy(strategy))):  # type: ignore[misc]
        pass

    end = start + (EDGE + PLUG_IN_BARS) * HOUR
    replay(market, scratch / "plug-in.db", PlugIn, start=start, end=end, tell=tell)
    wall, cpu = (1e3 * (marks[-1][k] - marks[EDGE][k]) / PLUG_IN_BARS for k in (0, 1))
    print(f"asked at each bar: {wall:.2f} ms a bar ({cpu:.2f} of CPU)")


def main(market: str = NINE, strategy: str = "banded", year: str | None = None) -> None:
    loaded = load_market(market)
    start = parse_time(f"{year or int(iso(loaded.time[0])[:4]) + 1}-01-01")

    def seconds(journal: Path) -> tuple[float, float]:
        flags = ["--strategy", strategy, "--journal", str(journal)]
        flags += ["--start", iso(start), "--end", iso(start + 365 * DAY)]
        used = sum(os.times()[2:4])
        command, began = [*CARRYWISE, "paper", "run", market, *flags], time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            assert run.stdout is not None
            assert run.stdout.readline(), "The command failed. Run it to see why."
            first = time.perf_counter()
            run.terminate()
            run.communicate()
        return first - began, sum(os.times()[2:4]) - used

    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        replay_year(loaded, strategy, start, scratch)
        replay_plug_in(loaded, strategy, start, scratch)
        restarts: dict[str, list[tuple[float, float]]] = {"start": [], "end": []}
        for turn in range(5):
            for name, times in restarts.items():
                copy(scratch / f"{name}.db", journal := scratch / f"{name}-{turn}.db")
                times.append(seconds(journal))
        for name, times in restarts.items():
            wall, cpu = map(median, zip(*times, strict=True))
            read = median(seconds_to_read(scratch / f"{name}.db") for _ in range(3))
            print(f"restart at the {name}: {wall:.2f} s ({cpu:.2f} of CPU); reading: {read:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
