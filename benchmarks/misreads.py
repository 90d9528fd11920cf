"""How often the checks on data catch a fault, and how often they cry wolf, on real markets.

    python -m benchmarks.misreads FOLDER...

Each folder is a sound market in the plain format. Seeded windows are cut from it and checked as
they are, with their funding scaled, and with their last spot bar as it stood when it opened.
"""

import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np

from carrywise import load_market
from carrywise.data.candles import Candles
from carrywise.data.checks import breaks, scale
from carrywise.units import DAY

WINDOWS = 200  # from each market, at each length
FACTORS = {"1": 1, "3": 3, "8": 8, "100": 100, "1/8": 1 / 8, "1/100": 0.01}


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
                if part.stale[-2:].any():
                    continue
                spot = Candles(part.time, part.spot, None, part.spot_volume)
                longer = market[start : start + bars + 5]
                perp = Candles(longer.time, longer.perp, None, longer.perp_volume)
                assert spot.volume is not None
                opened = replace(
                    spot,
                    close=np.append(spot.close[:-1], spot.close[-2]),
                    volume=np.append(spot.volume[:-1], 0.05 * spot.volume[-1]),
                )
                for name, leg in (("closed", spot), ("just opened", opened)):
                    dropped = breaks.without_open_bar(leg, perp, "spot", []) is not leg
                    hits[f"Last bar {name}"].append(dropped)
    for name, flags in sorted(hits.items()):
        print(f"{name}: flagged in {np.mean(flags):.1%} of {len(flags):,} windows")


if __name__ == "__main__":
    main(*sys.argv[1:])
