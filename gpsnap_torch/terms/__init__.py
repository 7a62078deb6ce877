"""The terms of the feedforward."""
