"""Each stage of a run: reads its inputs from the cache, calls the numeric packages, caches."""
