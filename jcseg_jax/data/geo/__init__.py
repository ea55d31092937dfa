"""Labels that have a place on a map, brought onto the windows of its scenes."""
