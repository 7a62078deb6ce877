"""The inverse model of an axis that travels: θ(ρ), cogging and friction, from any recorded motion.

docs/tours.md gives the equations. This package works in NumPy, on the host.
"""
