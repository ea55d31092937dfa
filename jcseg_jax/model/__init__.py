"""The trained model: its scores, its labels and its saved form."""
