"""Tells a few strokes on a bare canvas from thin or small objects on a background."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import ndimage

_MIN_LENGTH = 4  # of a stroke, in widths; a square or a disc measures just over 2
_MAX_CONTRAST = 0.5  # of a stroke with what lies beside it, in standard deviations
_RING = 7
_MAX_SIDE = 1500


def look_like_strokes(samples: Iterable[tuple[np.ndarray, np.ndarray]]) -> bool:
    """From images with their labels, in which 0 is bare.

    Strokes are long, and so are cracks. But a crack shows in the image, whereas some class's
    strokes run through an area that is the same beside them.
    """
    long = painted = 0
    contrasts = defaultdict(list)
    for image, labels in samples:
        step = -(-max(labels.shape) // _MAX_SIDE)
        image, labels = image[::step, ::step], labels[::step, ::step]
        for value in np.unique(labels[labels > 0]):
            own = labels == value
            long, painted = long + _long_area(own), painted + int(own.sum())
            if (beside := ndimage.maximum_filter(own, _RING) & (labels == 0)).any():
                contrasts[value].append(_contrast(image[own], image[beside]))
    return 2 * long > painted and any(np.median(own) < _MAX_CONTRAST for own in contrasts.values())


def _long_area(painted: np.ndarray) -> int:
    parts, _ = ndimage.label(painted, np.ones((3, 3)))
    depths = ndimage.distance_transform_edt(np.pad(painted, 1))[1:-1, 1:-1][painted]
    areas = np.bincount(parts[painted])[1:]
    # A band's mean depth is a quarter of its width, and half a pixel.
    widths = 4 * np.bincount(parts[painted], depths)[1:] / areas - 2
    return int(areas[areas > _MIN_LENGTH * widths**2].sum())


def _contrast(under: np.ndarray, beside: np.ndarray) -> float:
    spread = np.sqrt((under.var(axis=0) + beside.var(axis=0)) / 2) + 1
    return float((np.abs(under.mean(axis=0) - beside.mean(axis=0)) / spread).max())
