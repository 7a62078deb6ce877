"""Named channels: how to find one, its unit and its time."""
