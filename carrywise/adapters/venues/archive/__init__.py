"""Binance's public archive, data.binance.vision, as a source of history."""
