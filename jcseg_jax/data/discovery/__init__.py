"""`jcseg init`: each format proposes settings for a folder, and the first that reads back wins."""
