"""Strategies: their one shape, the built-in ones, and the registry."""
