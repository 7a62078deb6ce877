"""`learn`: from a machine's own logs to a schedule."""
