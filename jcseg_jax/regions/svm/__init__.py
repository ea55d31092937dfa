"""Region vectors -> class scores: one linear SVM per class, all trained at once."""
