"""What `Session` and the painter share: images, their strokes, and the head that follows those."""
