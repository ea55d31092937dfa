"""How good a model is, and what to label next: metrics, the report and suggestions."""
