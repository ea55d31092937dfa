"""Settings, and the text files that they come from."""
