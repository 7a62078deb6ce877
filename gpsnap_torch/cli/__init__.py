"""The `gpsnap` command."""
