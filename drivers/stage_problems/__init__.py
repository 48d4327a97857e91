"""One date's decisions on a lattice, from many states at once. Start with stage_solver.py."""
