"""Funding from a table: which column is paid, in what unit, and which rows are settlements."""
