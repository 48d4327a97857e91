"""Value functions, which say what the future is worth from a state: as Benders cuts, or as the paper's slopes."""
