"""Sizes beyond which input is refused at once instead of exhausting the machine."""

MAX_PIXELS = 150_000_000  # of an image that is read whole
MAX_MAP_PIXELS = 20_000_000_000  # of a scene that is read window by window
MAX_SLIDE_PIXELS = 100_000_000_000  # at full resolution. What is read of it counts as a map.
MAX_BANDS = 1024
MAX_IMAGE_BYTES = 4 << 30  # decoded, with all bands
MAX_TEXT_BYTES = 1 << 30  # of an annotation file, table or list
MAX_NESTING = 64  # levels in JSON, XML and YAML
MAX_CLASSES = 4096
MAX_SUPERPIXELS = 20_000
