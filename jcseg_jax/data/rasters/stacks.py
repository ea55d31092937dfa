"""The stack that a file holds, and the paths of its slices."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from jcseg_jax.data.files import VIDEO_TYPES
from jcseg_jax.data.rasters.axes import Stack, planes_question
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError


def stack_in(path: Path, pages_are_bands: bool | None = None) -> Stack | None:
    """None for a single image.

    `pages_are_bands` applies to a file with just one further axis. It is None for masks, and for
    a file that is known to be a stack. For an image, False asks what unnamed planes are.
    """
    if not ((is_video := _is_video(path)) or header_of(path).may_be_stack):
        return None
    status = path.stat()
    stack = _opened(path.absolute(), is_video, status.st_size, status.st_mtime_ns)
    if stack and stack.unnamed_planes and pages_are_bands is False:
        raise planes_question(path, stack.unnamed_planes)
    is_flat = stack and len(stack.axes) == 1 and stack.channels == 1 and not is_video
    return None if pages_are_bands and is_flat else stack


def slices_of(path: Path, pages_are_bands: bool | None = None) -> list[Path]:
    """Their paths, or for a single image its own."""
    stack = stack_in(path, pages_are_bands)
    return [Part(path, index).path for index in range(len(stack))] if stack else [path]


def paired_slices(image: Path, mask: Path, pages_are_bands: bool) -> list[tuple[Path, Path]]:
    """Each slice with its mask, in the image's order. A single image has none."""
    if not (images := stack_in(image)):
        return []
    masks = stack_in(mask)
    # A mask of one plane tells that unnamed planes are channels.
    is_one_image = images.unnamed_planes and images.channels == 1 and not masks
    if is_one_image or not (images := stack_in(image, pages_are_bands)):
        return []
    if not masks or len(masks) != len(images):
        raise InputError(
            f"{image}: is a stack of {len(images)} pages or frames, and {mask} has "
            f"{len(masks or [mask])}. Give it a stack of as many masks, in which unpainted ones "
            "are all 0. If the pages are channels, set data.bands."
            + f" The planes of {mask.name} were saved as RGB."
            * bool(masks and masks.unnamed_planes)
        )
    order = np.arange(len(masks)).reshape(masks.sizes)
    if (images.axes, masks.axes) in (("TZ", "ZT"), ("ZT", "TZ")):
        order = order.T
    if order.ndim == len(images.sizes) and order.shape != images.sizes:
        raise InputError(
            f"{mask}: has the axes {masks.axes} of {masks.sizes}, and {image} has {images.axes} of "
            f"{images.sizes}. Save the masks with the same axes."
        )
    return [
        (Part(image, at).path, Part(mask, n).path) for at, n in enumerate(order.ravel().tolist())
    ]


def _is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_TYPES and path.is_file()


@lru_cache(maxsize=8)
def _opened(path: Path, is_video: bool, *stamp: int) -> Stack | None:
    """Listing the pages or frames for each slice anew would take quadratic time."""
    if is_video:
        from jcseg_jax.data.rasters.video import Video

        return Video(path)
    from jcseg_jax.data.rasters.tiff_stacks import open_stack  # Slow to import.

    return open_stack(path)
