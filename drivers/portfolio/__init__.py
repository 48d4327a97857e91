"""What is particular to portfolios: compiling the problem, hints for the solver, and the policy that users keep."""
