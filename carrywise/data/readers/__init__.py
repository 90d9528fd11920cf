"""Everything about users' files: from bytes to candles, settlements and series."""
