"""Predictions and truth -> metrics, pictures and the report."""
