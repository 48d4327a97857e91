"""Judging solutions: comparisons, performance measures and experiments."""
