"""Cuts the planned trial out of a recording, or says why it is not there."""
