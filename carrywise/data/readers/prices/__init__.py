"""A leg from a table: its closes, and its volume in coins."""
