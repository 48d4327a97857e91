"""Many solves for one question: comparisons, backtests, sweeps and the paper's experiment."""
