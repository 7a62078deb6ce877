"""What is fixed before the first trial: the nominal loop, the move and the basis, built from a configuration."""
