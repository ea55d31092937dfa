"""The stages of the regions and their SVMs, through the cache and across hosts."""
