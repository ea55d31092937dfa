"""Altered views of training objects, from which a head learns to keep objects whole.

A head that has seen only small, smooth objects takes each grain of a large or mottled one for an
object, and an overexposed one for a ring.
"""

from itertools import product

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.data.dataset import VOID

_PATCH_SIDE = 100  # in cells
_MOST_ZOOM, _MOST_GAIN = 3.0, 5.0
_MOST_MOTTLE = 0.8  # the deviation of the logarithm of the objects' contrast
_MOST_NOISE = 0.25  # as a share of that contrast


def patchwork(
    canvas: np.ndarray, labels: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A canvas and labels of the same shapes, whose patches show objects, each altered anew.

    Args:
        canvas: The colours from 0 to 255, and any bands from 0 to 1 behind them.
        labels: On a grid over it: 1 on the objects, 0 on the ground, or void. Both must occur.
        random: Gives each patch an even chance to be zoomed, exposed otherwise, mottled and noisy.
    """
    white = np.where(np.arange(canvas.shape[2]) < 3, 255, 1).astype(np.float32)
    values, step = canvas / white, len(canvas) // len(labels)
    cells, objects = values[::step, ::step], np.argwhere(labels > 0)
    ground = np.median(cells[labels == 0], axis=0)
    contrast = abs(cells[labels > 0] - ground).mean()
    radius = 3 * step * scipy.ndimage.distance_transform_edt(labels > 0)[labels > 0].mean()

    def patch(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        zoom, gain, mottle, noise = (random.random(4) < 0.5) * random.uniform(0.2, 1, 4)
        zoom, gain = _MOST_ZOOM**zoom, _MOST_GAIN ** (gain * random.choice([-0.7, 1]))
        corner = random.choice(objects) - random.random(2) * shape / zoom
        marks = _window(np.dstack([labels > 0, labels < 0]), corner, shape, zoom) > 0.5
        shown = _window(values, step * corner, step * shape, zoom) - ground
        noises = random.standard_normal((2, *shown.shape[:2], 1), np.float32)
        grain = max(1, random.uniform(0.04, 0.2) * radius * zoom)
        blots = scipy.ndimage.gaussian_filter(noises[0], grain, truncate=3, axes=(0, 1))
        spread, blots = _MOST_MOTTLE * mottle, (blots - blots.mean()) / blots.std()
        shown *= np.exp(spread * blots - spread**2 / 2)
        shown += ground + _MOST_NOISE * noise**2 * contrast * noises[1]
        # A bright ground may just turn white, or else the objects would too.
        shown *= min(gain, 1.1 / max(ground.mean(), 0.01))
        return white * shown.clip(0, 1), np.where(marks[..., 1], VOID, marks[..., 0])

    altered, truth = np.empty_like(canvas), np.empty_like(labels)
    spans = (np.array_split(range(n), max(1, round(n / _PATCH_SIDE))) for n in labels.shape)
    for rows, columns in product(*spans):
        pixels = (slice(step * span[0], step * (span[-1] + 1)) for span in (rows, columns))
        altered[*pixels], truth[np.ix_(rows, columns)] = patch(np.array([len(rows), len(columns)]))
    return altered, truth


def _window(planes: np.ndarray, corner: np.ndarray, shape: np.ndarray, zoom: float) -> np.ndarray:
    """Enlarged bilinearly, and mirrored beyond the edges."""
    matrix, offset = np.eye(2) / zoom, corner + (1 / zoom - 1) / 2
    return np.dstack(
        [
            scipy.ndimage.affine_transform(plane, matrix, offset, (*shape,), None, 1, "reflect")
            for plane in np.moveaxis(planes, 2, 0).astype(np.float32, copy=False)
        ]
    )
