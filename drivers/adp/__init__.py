"""Approximate dynamic programming: the passes that learn value functions, and the policy that they leave."""
