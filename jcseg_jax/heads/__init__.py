"""Feature maps -> class scores for each pixel: one interface, and one registry."""
