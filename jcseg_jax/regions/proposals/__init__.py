"""Image -> superpixels and a forest of region hierarchies."""
