"""Strategies on history: the backtest, its checks, and the latest decision."""
