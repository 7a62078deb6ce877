"""Physical parameters from a log."""
