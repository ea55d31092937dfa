"""Paint, refit and look, with the images' features in memory."""
