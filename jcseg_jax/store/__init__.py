"""What is kept on disk: the cache, checkpoints and downloads."""
