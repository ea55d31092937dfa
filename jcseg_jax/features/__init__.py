"""Image and regions -> one vector for each region."""
