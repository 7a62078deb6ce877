"""Position-dependent snap feedforward."""
