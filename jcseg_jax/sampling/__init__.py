"""Random points of a map, and what the answers at them say of its areas and its accuracy."""
