"""Campaigns: ask and tell, their storage, the simulated machine, and studies.

Nothing is imported here, so that the store can be read without loading torch.
"""
