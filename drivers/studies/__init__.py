"""Studies that take many solves: comparisons of methods, sweeps, backtests and the experiment of Fulga (2009)."""
