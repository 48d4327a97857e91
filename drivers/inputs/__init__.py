"""From a problem file to a Problem."""
