"""The schedule θ(ρ), the force that it gives, and its file."""
