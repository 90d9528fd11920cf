"""Paper trading against live venues."""
