"""Rows of scores with their truth -> the sigmoid parameters (a, b) of each class."""
