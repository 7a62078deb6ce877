"""From any recorded motion to linear observations of the feedforward, and its posterior."""
