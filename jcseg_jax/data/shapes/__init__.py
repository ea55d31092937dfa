"""What the formats of drawn shapes share: outlines and brush strokes -> class indices."""
