"""The compiled engine, and everything that runs on it."""
