"""Masks, strokes and tags -> the labels to learn from, and the images to validate on."""
