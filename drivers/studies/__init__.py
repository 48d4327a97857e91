"""Many solves for one question: comparisons, backtests and the paper's experiment."""
