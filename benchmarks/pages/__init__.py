"""Each module runs what a page of the manual reports, and writes that page."""
