"""How often the checks on data catch a fault, and how often they cry wolf, on real markets.

    python -m benchmarks.misreads FOLDER...

Each folder is a sound market in the plain format. Seeded windows are cut from it and checked as
they are, with their funding scaled, and with their last spot bar as it stood when it opened, or
a twentieth of the way through.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from carrywise import load_market
from carrywise.data.candles import Candles
from carrywise.data.checks import breaks, scale
from carrywise.data.market import Finding, Market
from carrywise.units import DAY

WINDOWS = 200  # from each market, at each length
FACTORS = {"1": 1, "3": 3, "8": 8, "100": 100, "1/8": 1 / 8, "1/100": 0.01}
# The shares of its move and of its volume that a last bar has made.
STATES = {"closed": (1, 1), "just opened": (0, 0.05), "under way": (0.05**0.5, 0.05)}


def last_bars(part: Market, longer: Market) -> Iterator[tuple[str, bool]]:
    """What is done with the last spot bar, in each state, with and without its volume."""
    perp = Candles(longer.time, longer.perp, None, longer.perp_volume)
    assert part.spot_volume is not None
    for name, (moved, traded) in STATES.items():
        close, volume = part.spot.copy(), part.spot_volume.copy()
        close[-1] = close[-2] + moved * (close[-1] - close[-2])
        volume[-1] *= traded
        for columns, known in (("close and volume", volume), ("close alone", None)):
            leg, found = Candles(part.time, close, None, known), list[Finding]()
            dropped = breaks.without_open_bar(leg, perp, "spot", found) is not leg
            yield f"Last bar {name}, {columns}, left out", dropped
            yield f"Last bar {name}, {columns}, kept with a warning", bool(found) and not dropped


def main(*folders: str) -> None:
    rng, hits = np.random.default_rng(0), defaultdict(list)
    for market in map(load_market, folders):
        for days in (14, 365):
            bars = days * DAY // market.interval
            for start in rng.integers(len(market) - bars, size=WINDOWS):
                part = market[start : start + bars]
                for name, factor in FACTORS.items():
                    scaled = replace(part, settlement_rate=factor * part.settlement_rate)
                    hits[f"Funding times {name}, {days} days"].append(bool(scale.examine(scaled)))
                if not part.stale[-2:].any():
                    longer = market[start : start + bars + 5]
                    for name, flag in last_bars(part, longer):
                        hits[name].append(flag)
    for name, flags in sorted(hits.items()):
        print(f"{name}: flagged in {np.mean(flags):.2%} of {len(flags):,} windows")


if __name__ == "__main__":
    main(*sys.argv[1:])
