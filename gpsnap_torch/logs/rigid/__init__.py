"""The rigid body that a log shows: one fit, for `identify` and for `learn`."""
