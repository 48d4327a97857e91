"""Approximate dynamic programming: value functions, and the passes that learn them."""
