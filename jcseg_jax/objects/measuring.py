"""Each object's size, place and brightness, a block at a time."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy

from jcseg_jax.objects.blocks import Box, Rows, bands_of, blocks_of
from jcseg_jax.objects.numbering import Numbering

# For some rows or slices: values to average, with channels last and NaN where one is unknown.
Values = Callable[[slice], np.ndarray]
# For some rows: their `pixel_sizes`, (5, rows, columns), or (5, 1, 1) if all pixels are alike.
# In a volume: a voxel's volume, depth, height and width.
Sizes = Callable[[slice], np.ndarray]
Places = tuple[np.ndarray, ...]
_REACH = 2  # A pixel's share of the perimeter depends on the pixels this near.
# A surface's slope is seen through a blur of half a voxel's diagonal, since it comes in steps.
_BLUR, _MOST_BLUR, _TAILS = 0.5, 12, 2.5
BAND_VALUES = 1 << 24
# The steps to a pixel's neighbours, and each one's length in its `pixel_sizes`.
_STEPS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)])
_LENGTHS = [1, 1, 2, 2, 3, 3, 4, 4]
# By an outline pixel's numbers of straight and of diagonal neighbours on the outline: how much
# of a step of each kind it adds. These are scikit-image's weights (Benkrid and Crookes).
_SHARES = np.zeros((5, 5, 2))
_SHARES[2:4, :3], _SHARES[[0, 1], [2, 3]], _SHARES[1, 1:3] = (1, 0), (0, 1), 0.5


def measure_objects(
    objects: Numbering,
    labels: Rows,
    sizes: Sizes,
    values: Values,
    channels: int,
    most: int = BAND_VALUES,
) -> dict[str, np.ndarray]:
    """Areas and perimeters, or volumes and surfaces, are in the unit of `sizes`.

    `means` has a column for each channel.
    """
    count, shape, axes = len(objects.areas), objects.shape, len(objects.shape)
    sums, (areas, lengths) = np.zeros((axes + channels, count)), np.zeros((2, count))
    starts, ends = np.full((axes, count), max(shape)), np.zeros((axes, count), int)
    on_border, pixels = np.zeros(count, bool), most // (channels + 8)
    for rows in bands_of(shape, pixels):
        inside = np.nonzero(numbers := objects(rows))
        owners, size = numbers[inside], np.broadcast_to(sizes(rows)[0], numbers.shape)[inside]
        planes = inside[0] + rows.start, *inside[1:], *(values(rows)[inside].T if channels else ())
        for total, plane in zip((areas, *sums), (size, *planes), strict=True):
            np.add.at(total, owners, plane.astype(float))
    voxel = sizes(slice(0, 1))[1:].ravel() if axes == 3 else None
    margins = _REACH if voxel is None else 2 + (_TAILS * _blurs(voxel)).astype(int)
    for block in blocks_of(shape, margins, pixels):
        numbers, core = block.read(objects), block.core
        faces = [numbers != others for others in _beside(numbers, 0)]
        outline = numbers * np.any(faces, axis=0)
        edge = np.nonzero(outline[core])
        owners = numbers[core][edge]
        if voxel is None:
            np.add.at(lengths, owners, _perimeters(outline, core, edge, sizes(block.box[0])))
        else:
            np.add.at(lengths, owners, _surfaces(faces, core, edge, voxel))
        for is_unseen in _beside(block.read(labels) < 0, True):
            on_border[owners[is_unseen[core][edge]]] = True
        for start, end, places, side in zip(starts, ends, edge, block.box, strict=True):
            np.minimum.at(start, owners, places + side.start)
            np.maximum.at(end, owners, places + side.start + 1)
    means = sums[:, 1:] / objects.areas[1:]
    return {
        "pixels": objects.areas[1:],
        "area" if voxel is None else "volume": areas[1:],
        "perimeter" if voxel is None else "surface": lengths[1:],
        **dict(zip(("centre_x", "centre_y", "centre_z"), means[axes - 1 :: -1], strict=False)),
        **dict(zip(("left", "top", "front"), starts[::-1, 1:], strict=False)),
        **dict(zip(("width", "height", "depth"), (ends - starts)[::-1, 1:], strict=False)),
        "on_border": on_border[1:],
        "means": means[axes:].T,
    }


def areas_by(values: np.ndarray, areas: np.ndarray, count: int) -> np.ndarray:
    """The area of each value below `count`, from each pixel's area or from one for all."""
    if areas.size == 1:
        return np.bincount(values.ravel(), minlength=count) * areas.item()
    return np.bincount(values.ravel(), areas.ravel(), count)


def _beside(values: np.ndarray, outside: int) -> Iterator[np.ndarray]:
    """Each pixel's two neighbours along one axis after the other."""
    padded, inner = np.pad(values, 1, constant_values=outside), (slice(1, -1),) * values.ndim
    for axis in range(values.ndim):
        for shift in (slice(2, None), slice(-2)):
            yield padded[*inner[:axis], shift, *inner[axis + 1 :]]


def _perimeters(outline: np.ndarray, core: Box, edge: Places, size: np.ndarray) -> np.ndarray:
    """What each pixel of the core's `edge` adds, from which of its steps stay on the outline."""
    around = (edge[0] + core[0].start + 1, edge[1] + 1) + _STEPS[..., None]
    links = np.pad(outline, 1)[around[:, 0], around[:, 1]] == outline[core][edge]
    steps = np.broadcast_to(size, (5, *outline[core].shape))[:, edge[0], edge[1]][_LENGTHS]
    counts, lengths = (part.reshape(2, 4, -1).sum(axis=1) for part in (links, links * steps))
    return np.sum(_SHARES[*counts].T * lengths / counts.clip(1), axis=0)


def _surfaces(faces: list[np.ndarray], core: Box, edge: Places, voxel: np.ndarray) -> np.ndarray:
    """What each voxel of the core's `edge` adds.

    The faces across the three axes are a patch's three projections. So the nearby faces tell its
    normal, and each face counts with its cosine to that.
    """
    areas, normals, blurs = [], [], _blurs(voxel)
    for axis, area in enumerate(voxel.prod() / voxel):
        counts = np.add(*faces[2 * axis : 2 * axis + 2], dtype=np.float32)
        nearby = scipy.ndimage.gaussian_filter(counts, blurs, truncate=_TAILS)
        areas.append(area * counts[core][edge])
        normals.append(area * nearby[core][edge])
    return np.sum(np.multiply(areas, normals), axis=0) / np.linalg.norm(normals, axis=0)


def _blurs(voxel: np.ndarray) -> np.ndarray:
    return np.minimum(_BLUR * np.hypot(voxel.max(), voxel.min()) / voxel, _MOST_BLUR)
