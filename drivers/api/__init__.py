"""What Python programs call. These sit above the output that their results can write."""
