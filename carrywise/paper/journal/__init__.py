"""The journal: one SQLite file that holds a paper run."""
