"""Our time beside a peer's, or beside our own on more data."""
