"""What any run needs around it: options, errors, ranks, signals and safe writing."""
