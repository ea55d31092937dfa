"""The painter: its files, its models, and the page that a browser or a notebook shows."""
