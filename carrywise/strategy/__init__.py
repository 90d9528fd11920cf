"""The model, its solvers, calibration, and the strategies."""
