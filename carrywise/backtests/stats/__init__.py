"""From ledgers to figures: metrics, intervals, overfitting and distributions."""
