"""Which of a stack's slices form volumes, and how large a voxel is."""

import math

import numpy as np

from jcseg_jax.data.rasters.axes import Stack
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import log

STATED = "stated"  # The choice that asks nothing, and takes a doubtful stack slice by slice.


def volumes_in(
    stack: Stack, source: object, choice: str | None, given: PixelSize | None = None
) -> np.ndarray | None:
    """The indices of each volume's slices, (volumes, depth). None if each slice stands alone.

    `choice` is that of `--stack`. A `given` size with a depth also says that the stack has one.
    """
    axis = stack.axes.find("Z") if stack.doubtful_axis is None else stack.doubtful_axis
    if choice == "slices" or axis < 0:
        return None
    if not (stack.doubtful_axis is None or choice == "volume" or (given and given.depth)):
        if choice == STATED:
            return None
        raise InputError(
            f"{source}: does not say whether its slices lie along depth or time, which decides "
            "what an object is. Add --stack volume for objects in 3D, or --stack slices to take "
            "each slice by itself. In the painter, choose the “Objects of stacks”."
        )
    indices = np.arange(len(stack)).reshape(stack.sizes)
    return np.moveaxis(indices, axis, -1).reshape(-1, stack.sizes[axis])


def voxel_size(stack: Stack, index: int, given: PixelSize | None = None) -> PixelSize:
    """At that slice, as the user or else the file says."""
    stated = stack.pixel_size(index)
    return (stated._replace(depth=stack.step) if stated else PixelSize()).overridden(given)


def announce_voxel(source: object, size: PixelSize, given: PixelSize | None) -> None:
    """Warns where the distance between the slices is unknown, or may not be what the user meant."""
    advice = "Give all three sides, as in --pixel-size 0.25x0.25x2um."
    if not size.depth:
        effect = "are in voxels, as if those were cubes" if size.is_unknown else "stay empty"
        cause = f"{source}: the distance between the slices is unknown"
        log.warning(f"{cause}, so volumes and surfaces {effect}. {advice}")
    elif given and not given.depth and not math.isclose(size.depth, size.width):
        distance = f"{size.depth:g} {size.unit}"
        log.warning(f"{source}: its slices are taken to be {distance} apart, as it says. {advice}")
