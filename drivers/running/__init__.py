"""What every method needs while it runs: options, ranks, stopping and checkpoints."""
