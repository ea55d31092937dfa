"""Label maps as annotations that people can correct in LabelMe or CVAT."""
