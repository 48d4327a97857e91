"""The stage problems of SDDP on a lattice: one date's decision, from many states at once.

Start with stage_solver.py.
"""
