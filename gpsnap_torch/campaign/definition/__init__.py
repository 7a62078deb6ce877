"""What is fixed before the first trial, and the checks on it."""
