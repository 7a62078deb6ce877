"""Learning from the logs that a machine already makes."""
