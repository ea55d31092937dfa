"""Feature maps -> class scores for each pixel: a small head, trained on crops."""
