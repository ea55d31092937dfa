"""Scores and a forest -> the sigmoid parameters (a, b) of each class."""
