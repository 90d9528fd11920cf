"""Look at a strategy through vectorbt: python examples/with_vectorbt.py [MARKET]"""

import sys

import carrywise

market = carrywise.load_market(sys.argv[1] if len(sys.argv) > 1 else "synthetic")
portfolio = carrywise.to_vectorbt(market, "banded")
print(market.describe())
print(portfolio.stats())

ours = carrywise.backtest(market, "banded")["banded"].ledger["equity"].to_numpy()
print(f"Largest gap from carrywise's ledger: {abs(portfolio.value() - ours).max():.2g}")
