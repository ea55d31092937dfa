"""SAM 2.1 tiny, which outlines the object at some clicks or in a box.

Reference: Ravi et al., "SAM 2: Segment Anything in Images and Videos", ICLR 2025.
"""
