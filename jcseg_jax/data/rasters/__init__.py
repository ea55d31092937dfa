"""Picture files -> the numbers that they store, for images and masks alike."""
