"""Solving the Pyomo models as they are, uncompiled, by any of Pyomo's solvers."""
