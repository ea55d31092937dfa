"""Which of QuPath's shapes are labels, and which only say where one has labelled."""

from collections.abc import Sequence

import numpy as np

from jcseg_jax.data.geo.shape_classes import usual_field
from jcseg_jax.data.geo.vectors import QUPATH_FIELD, Layer

_REGION = "Region*"


def parted(layers: Sequence[Layer], field: str | None) -> tuple[list[Layer], list[Layer]]:
    """The labels, and the regions in which all is labelled.

    A region is a `Region*`, or a shape without a class around others. One without a class inside
    a class's shape, such as a detected cell, has that class.
    """
    import shapely

    labels, regions = [], []
    is_classified = any(QUPATH_FIELD in layer.columns for layer in layers)
    for layer in layers:
        blank: list[str | None] = [None] * len(layer.shapes)
        if is_classified and not usual_field(layer):
            layer = layer._replace(columns={QUPATH_FIELD: blank} | layer.columns)
        names = np.array(layer.columns.get(field or usual_field(layer) or "", blank), object)
        is_bare, areas = ~names.astype(bool), shapely.area(layer.shapes)
        centres = shapely.STRtree(shapely.centroid(layer.shapes))
        outer, inner = pairs = centres.query(layer.shapes, "contains")
        outer, inner = pairs[:, areas[outer] > 2 * areas[inner]]
        is_region = np.array(layer.columns.get(QUPATH_FIELD, blank), object) == _REGION
        is_region[outer[is_bare[outer]]] = True
        is_label = ~is_region
        is_label[inner[is_bare[inner] & ~is_region[outer]]] = False
        labels.append(_only(layer, is_label))
        regions.append(_only(layer, is_region)._replace(name=f"the regions of {layer.name}"))
    return labels, [layer for layer in regions if len(layer.shapes)]


def _only(layer: Layer, kept: np.ndarray) -> Layer:
    places = np.flatnonzero(kept)
    columns = {key: [values[at] for at in places] for key, values in layer.columns.items()}
    return layer._replace(shapes=layer.shapes[kept], columns=columns)
