"""Pretrained networks: one interface, one registry, and one file for each family."""
