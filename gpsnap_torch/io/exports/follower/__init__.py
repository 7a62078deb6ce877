"""Code that runs behind any planner: it smooths a bare setpoint, fades the force in and out, and follows friction."""
