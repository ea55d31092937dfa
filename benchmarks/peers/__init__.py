"""What a user would do instead, each at its fastest."""
