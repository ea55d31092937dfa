"""Mask files of every common kind -> class indices."""
