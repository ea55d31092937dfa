"""A small decoder, trained on points in crops."""
