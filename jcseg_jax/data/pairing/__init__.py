"""Which images a split has, and which label files belong to each."""
