"""Scores in the forms that other models give them -> checked arrays."""
