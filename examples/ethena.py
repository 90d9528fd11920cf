"""Replay Ethena: python examples/ethena.py SUPPLY.csv [FOLDER] [--start TIME] [--end TIME]

SUPPLY.csv has a date and USDe's supply in dollars. FOLDER has a folder for each market of
ethena.toml, such as FOLDER/bybit-eth. Without it the markets are fetched from their venues,
of which OKX keeps only three months of funding.
"""

import argparse
import tomllib
from pathlib import Path

import pandas as pd

import carrywise

parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("supply")
parser.add_argument("folder", nargs="?", type=Path)
parser.add_argument("--start", default="2024-01-01")
parser.add_argument("--end", default="2025-01-01")
options = parser.parse_args()
period = {"start": options.start, "end": options.end}

tables = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
for market in tables["market"] if options.folder else ():
    market["data"] = str(options.folder / market["name"])

try:
    book = carrywise.load_book(tables, **period, history=True)
    # History already holds what Ethena's own short did to funding, so there is no crowding.
    terms = carrywise.Account(
        flows=options.supply, margin="spot", crowding=0, spot_fee=0.0002, perp_fee=0.0002
    )
    results = {
        impact: carrywise.backtest(book, "banded", terms.replace(impact=impact), **period)
        for impact in ("estimate", "low", "none")
    }
except carrywise.CarrywiseError as error:
    parser.exit(2, f"{error}\n")

runs = {f"banded, impact {impact}": result["banded"] for impact, result in results.items()}
runs |= {rule: results["estimate"].simple[rule] for rule in ("hold", "cash")}
millions = pd.DataFrame({name: run.performance.pnl for name, run in runs.items()}) / 1e6
table = millions[millions.any(axis=1)].copy()
table.loc["profit"] = millions.sum()
table.loc["worst drawdown, %"] = [100 * run.performance.max_drawdown for run in runs.values()]
table.loc["mean share hedged, %"] = [
    100 * run.ledger["notional"].sum() / run.ledger["equity"].sum() for run in runs.values()
]
print(f"{results['estimate'].market.describe()}. Profit in millions, by source:")
print(table.round(2).to_string())
print("\nWhere banded held its hedge, in % of equity on an average day:")
print((100 * results["estimate"]["banded"].by_market["mean_share"]).round().to_string(header=False))
