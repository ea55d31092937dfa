"""Few labels: the trials, the peers, and a simulated user."""
