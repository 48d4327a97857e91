"""What every run needs around it: options, errors, MPI ranks, signals, and the safe writing of files."""
