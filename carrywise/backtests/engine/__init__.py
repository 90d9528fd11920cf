"""The account: the step for one bar, the loops that run it, and the ledger."""
