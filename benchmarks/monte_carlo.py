"""Monte Carlo against NumPy's normal draws: python -m benchmarks.monte_carlo

A step is one path moved one time step. It draws one normal number and runs the account for both
policies, and is counted once. The whole of `simulate` is timed: solving, predicting, the paths
and their statistics. NumPy fills a buffer that stays in cache from the same generator, PCG64,
with a stream on each of as many threads. The two take turns, and each keeps its best of three.

Memory is the peak that Python and NumPy allocate, at two numbers of paths.
"""

import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from carrywise.backtests.montecarlo.simulate import simulate
from carrywise.backtests.parallel import cores

PATHS, STEPS, BUFFER = 400_000, 1000, 50_000
TARGET = 1 / 3


def draw_normals(count: int, threads: int) -> None:
    def draw(seed: int) -> None:
        rng, buffer = np.random.default_rng(seed), np.empty(BUFFER)
        for _ in range(count // threads // BUFFER):
            rng.standard_normal(out=buffer)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(draw, range(threads)))


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_megabytes(paths: int) -> float:
    tracemalloc.start()
    simulate(paths=paths, steps=200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    threads, count = cores(), PATHS * STEPS
    simulate(paths=2, steps=2)  # loads the compiled code
    ours, theirs = np.min(
        [
            (
                seconds(lambda: simulate(paths=PATHS, steps=STEPS, threads=threads)),
                seconds(lambda: draw_normals(count, threads)),
            )
            for _ in range(3)
        ],
        axis=0,
    )
    print(f"Monte Carlo, {PATHS:,} paths of {STEPS:,} steps, on {threads} threads")
    print(f"  simulate       {count / ours / 1e6:8.1f} million steps a second")
    print(f"  NumPy normals  {count / theirs / 1e6:8.1f} million draws a second")
    print(f"  ratio          {theirs / ours:8.2f} (the target is {TARGET:.2f})")
    for paths in (20_000, 2_000_000):
        print(f"  peak memory    {peak_megabytes(paths):8.1f} MB at {paths:,} paths of 200 steps")


if __name__ == "__main__":
    main()
