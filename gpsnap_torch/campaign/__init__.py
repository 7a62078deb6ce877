"""Campaigns: ask and tell, their storage, and the simulated machine.

Nothing is imported here, so that the store can be read without loading torch.
"""
