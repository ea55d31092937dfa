"""Joint calibration of any model's scores."""
