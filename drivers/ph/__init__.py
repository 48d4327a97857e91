"""Progressive hedging. No other sub-package imports mpi-sppy."""
