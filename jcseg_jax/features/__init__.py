"""An image -> its tiles, and their feature maps."""
