"""The stages of the pixel head, through the cache and across hosts."""
