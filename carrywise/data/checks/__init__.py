"""What is wrong with a market: its prices, its funding, and breaks in its history."""

from carrywise.data.checks.prices import refuse_shifted

__all__ = ["refuse_shifted"]
