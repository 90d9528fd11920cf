"""Sweeps against vectorbt, then Monte Carlo against NumPy: `python -m benchmarks.sweep FOLDER`.

FOLDER holds five years of hourly ETH, of which the last four are traded. A bar is one run
through one hour, on both legs.

Each sweep is timed whole, from the grid to the overfitting measures, on every core, in a fresh
process whose peak memory is reported. Reading the market and loading compiled code come first
and are not timed; fitting is. `threshold` has 10,000 runs, and the fitted strategies fewer, so
that it all ends within minutes. Every run is stepped through every bar, even where two trade alike.
Each time, ours or vectorbt's, is the best of as many repeats as begin within four seconds.

vectorbt is given every advantage. It replays ready-made orders, taken from `threshold` ledgers,
with fees but no funding, staking, interest, margin or statistics, and yields equity. Each engine
that is installed (numba, and Rust with `vectorbt[rust]`) is timed through `Portfolio` and through
its bare kernels, a run at a time so that its arrays stay in cache. The fastest is the yardstick.
It uses one core, so the ratio for each second of processor time is given too.

Monte Carlo follows, by the method in `benchmarks/monte_carlo.py`.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

from benchmarks import monte_carlo
from carrywise.backtests.historical.backtest import backtest
from carrywise.backtests.parallel import cores
from carrywise.backtests.sweeps.sweep import sweep
from carrywise.data.readers.files import read_market
from carrywise.strategy.account import Account
from carrywise.strategy.policies.baselines import Threshold
from carrywise.units import Floats

ACCOUNT = Account(staking=0.03, impact="none")
FEES = np.array([0.001, 0.0005])
GRIDS = {
    "threshold": {"window_days": "1:100:100", "level": "0:0.1:100"},
    "feedback": {"half_life_days": "1:30:20", "full_carry": "0.02:0.2:20"},
    "banded": {"leverage": "1:5:8", "spot_fee": "0.0002:0.002:8"},
}
PATIENCE = 4  # seconds
TARGET = "for threshold with no impact is 50 times vectorbt, aiming for 200, in under 1,000 MB"


class Speed(NamedTuple):
    """Bars in a second of the clock, and in a second of processor time."""

    wall: float
    processor: float


def best_speed(work: Callable[[], Any], bars: int) -> Speed:
    times: list[tuple[float, float]] = []
    while sum(wall for wall, _ in times) < PATIENCE:
        wall, processor = time.perf_counter(), time.process_time()
        work()
        times.append((time.perf_counter() - wall, time.process_time() - processor))
    return Speed(*(bars / np.min(times, axis=0)))


def time_sweep(folder: str, strategy: str, impact: str) -> tuple[int, Speed, float]:
    """The runs, their speed, and the process's peak memory in MB."""
    market, account = read_market(folder), ACCOUNT.replace(impact=impact)
    grid = GRIDS[strategy]
    traded = len(sweep(market, strategy, {"delay": [1, 2]}, account).markets[0])
    runs = int(np.prod([int(spec.split(":")[2]) for spec in grid.values()]))
    speed = best_speed(lambda: sweep(market, strategy, grid, account), runs * traded)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return runs, speed, peak / (1e6 if sys.platform == "darwin" else 1e3)


def time_vectorbt(folder: str) -> dict[str, Speed]:
    """Each way of replaying orders into equity, checked against the same sum in NumPy."""
    from vectorbt._engine import is_rust_available

    strategies = [Threshold(window_days=w, level=x) for w in (10, 40, 70) for x in (0.02, 0.07)]
    result = backtest(read_market(folder), strategies, ACCOUNT)
    close = np.stack([result.market.spot, result.market.perp], axis=1)
    sizes, expected = [], []
    for run in result.runs.values():
        # Half the size, as vectorbt's cash earns no funding and must not run out.
        held = np.outer(run.ledger["position"].to_numpy() / 2, [1, -1])
        size = np.diff(held, axis=0, prepend=0)
        spent = (size * close + np.abs(size) * close * FEES).sum(axis=1).cumsum()
        sizes.append(np.where(size == 0, np.nan, size))
        expected.append(ACCOUNT.capital - spent + (held * close).sum(axis=1))
    speeds = {}
    for engine in ("numba", "rust")[: 1 + is_rust_available()]:
        for name, prepare in (("Portfolio", _portfolio), ("bare kernels", _kernels)):
            replay = prepare(close, sizes, engine)
            np.testing.assert_allclose(np.hstack(replay()).T, expected, rtol=1e-9)
            speeds[f"{engine}, {name}"] = best_speed(replay, len(sizes) * len(close))
    return speeds


def _portfolio(close: Floats, sizes: list[Floats], engine: str) -> Callable[[], list[Floats]]:
    from vectorbt import Portfolio

    replay = partial(
        Portfolio.from_orders,
        np.tile(close, len(sizes)),
        np.hstack(sizes),
        fees=np.tile(FEES, (1, len(sizes))),
        init_cash=ACCOUNT.capital,
        group_by=np.arange(2 * len(sizes)) // 2,
        cash_sharing=True,
        max_orders=int(np.isfinite(sizes).sum()),
        engine=engine,
    )
    return lambda: [replay().value().to_numpy()]


def _kernels(close: Floats, sizes: list[Floats], engine: str) -> Callable[[], list[Floats]]:
    from vectorbt.portfolio import dispatch as kernels
    from vectorbt.records.dispatch import col_map

    shape, legs, capital = close.shape, np.array([2]), np.array([ACCOUNT.capital])
    turns, most = np.tile([0, 1], (len(close), 1)), int(np.isfinite(sizes).sum(axis=(1, 2)).max())
    on = {"engine": engine}

    def replay(size: Floats) -> Floats:
        orders, _ = kernels.simulate_from_orders(
            shape, legs, capital, turns, size, fees=FEES[None], close=close, max_orders=most, **on
        )
        by_leg = col_map(orders["col"].copy(), 2, **on)
        held = kernels.assets(kernels.asset_flow(shape, orders, by_leg, 2, **on), **on)
        flow = kernels.cash_flow(shape, orders, by_leg, False, **on)
        flow = kernels.cash_flow_grouped(flow, legs, **on)
        cash = kernels.cash_grouped(shape, flow, legs, capital, **on)
        worth = kernels.asset_value_grouped(kernels.asset_value(close, held, **on), legs, **on)
        return kernels.value(cash, worth, **on)

    return lambda: list(map(replay, sizes))


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="five years of hourly ETH")
    folder = parser.parse_args().folder

    engines = alone(time_vectorbt, folder)
    print("| vectorbt | Million bars a second |\n|---|---|")
    for name, speed in engines.items():
        print(f"| {name} | {speed.wall / 1e6:.1f} |")
    if not any("rust" in name for name in engines):
        print("\nIts Rust engine is faster, and is not installed: pip install 'vectorbt[rust]'")
    rival = Speed(*np.max(list(engines.values()), axis=0))

    print(f"\n| Sweep on {cores()} cores | Impact | Runs | Million bars a second ", end="")
    print("| Times vectorbt | The same, core for core | Peak MB |\n|---|---|---|---|---|---|---|")
    for strategy in GRIDS:
        for impact in ("none", "estimate"):
            runs, speed, peak = alone(time_sweep, folder, strategy, impact)
            print(
                f"| {strategy} | {impact} | {runs:,} | {speed.wall / 1e6:.3g} "
                f"| {speed.wall / rival.wall:.3g} | {speed.processor / rival.processor:.3g} "
                f"| {peak:.0f} |",
                flush=True,
            )

    print(f"\nThe target {TARGET}.\n")
    monte_carlo.main()


if __name__ == "__main__":
    main()
