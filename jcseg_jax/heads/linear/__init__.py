"""A softmax on all maps and on the bands themselves, for few labels."""
