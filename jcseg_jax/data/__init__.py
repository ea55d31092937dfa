"""Files -> images, pixel labels and tags."""
