"""Read a market from files."""

from pathlib import Path

import pandas as pd

from carrywise.data.align import Candles, Funding, align
from carrywise.data.market import Market


def read_market(folder: str | Path) -> Market:
    """A folder in the plain format."""
    folder = Path(folder)

    def candles(name: str) -> Candles:
        table = pd.read_csv(folder / f"{name}.csv")
        extra = {key: table[key].to_numpy() for key in ("high", "volume") if key in table}
        return Candles(table["timestamp"].to_numpy(), table["close"].to_numpy(), **extra)

    rates = pd.read_csv(folder / "funding.csv")
    funding = Funding(rates["timestamp"].to_numpy(), rates["funding_rate"].to_numpy())
    mark = candles("mark") if (folder / "mark.csv").exists() else None
    return align(candles("spot"), candles("perp"), funding, mark, name=folder.name)
