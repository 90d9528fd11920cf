"""What size and shocks do to a strategy: capacity and stress tests."""
