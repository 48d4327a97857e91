"""Following any policy along any source of paths, and valuing the policy with the exact utility."""
