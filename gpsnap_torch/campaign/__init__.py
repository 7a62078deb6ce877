"""Campaigns: ask and tell, and their storage.

Nothing is imported here, so that the store can be read without loading torch.
"""
