"""Exchange history and live data, through ccxt."""
