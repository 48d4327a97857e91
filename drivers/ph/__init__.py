"""Progressive hedging on mpi-sppy's hub. Start with extension.py, which reads as the algorithm."""
