"""Value functions: what the future is worth from a state, as cuts or as the paper's slopes."""
