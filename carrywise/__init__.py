"""Calibrate, solve, backtest and paper-trade the staked-coin cash-and-carry trade."""

__version__ = "0.1.0"
