"""The objects in a label map: finding, cleaning, splitting and measuring them."""
