"""Approximate dynamic programming: the forward and backward passes that learn value functions.

On a tree the method is nested Benders decomposition (tree_passes.py). On a lattice it is stochastic dual dynamic
programming, or SDDP (lattice_passes.py).
"""
