"""The general problem: several markets, flows, regimes and default, in any combination."""
