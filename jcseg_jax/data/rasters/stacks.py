"""The stack that a file holds, and the paths of its slices."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from jcseg_jax.data.files import MICROSCOPE_TYPES, NIFTI_TYPES, VIDEO_TYPES, is_volume, type_of
from jcseg_jax.data.rasters.axes import Stack, planes_question
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.microscopes import MicroscopeStack
from jcseg_jax.data.rasters.nifti import Nifti, check_grid
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.stack_files import channel_files, is_ome_tiff, ome_set
from jcseg_jax.errors import InputError


def stack_in(path: Path, pages_are_bands: bool | None = None) -> Stack | None:
    """None for a single image, unless it is in a format for volumes.

    `pages_are_bands` applies to a file with just one further axis. It is None for masks, and for
    a file that is known to be a stack. For an image, False asks what unnamed planes are.
    """
    if not (_is_video(path) or is_volume(path) or _may_be_tiff_stack(path)):
        return None
    status = path.stat()
    stack = _opened(path.absolute(), status.st_size, status.st_mtime_ns)
    if stack and stack.unnamed_planes and pages_are_bands is False:
        raise planes_question(path, stack.unnamed_planes)
    return None if pages_are_bands and stack and stack.may_be_bands else stack


def slices_of(path: Path, pages_are_bands: bool | None = None) -> list[Path]:
    """Their paths, or for a single image its own."""
    stack = stack_in(path, pages_are_bands)
    return [Part(path, index).path for index in range(len(stack))] if stack else [path]


def paired_slices(image: Path, mask: Path, pages_are_bands: bool) -> list[tuple[Path, Path]]:
    """Each slice with its mask, in the image's order. A single image has none."""
    if not ((images := stack_in(image)) or is_volume(mask)):
        return []
    check_grid(image, images, mask, masks := stack_in(mask))
    if not images:
        return []
    if len(images) == 1:
        return [(Part(image, 0).path, Part(mask, 0).path if masks and len(masks) == 1 else mask)]
    # A mask of one plane tells that unnamed planes are channels, and that a set's files are images.
    is_planar = images.unnamed_planes and images.channels == 1
    is_one_image = not masks and (is_planar or _is_one_plane(image))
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


def _is_one_plane(path: Path) -> bool:
    return is_ome_tiff(path) and not header_of(path).may_be_stack


def _may_be_tiff_stack(path: Path) -> bool:
    return header_of(path).may_be_stack or bool(ome_set(path))


@lru_cache(maxsize=8)
def _opened(path: Path, *stamp: int) -> Stack | None:
    """Listing the pages or frames for each slice anew would take quadratic time."""
    if type_of(path) in NIFTI_TYPES:
        return Nifti(path, channel_files(path)[1:])
    if type_of(path) in MICROSCOPE_TYPES:
        return MicroscopeStack(path)
    if path.is_dir():
        from jcseg_jax.data.rasters.ome_zarr import OmeZarr  # Slow to import.

        return OmeZarr(path)
    if _is_video(path):
        from jcseg_jax.data.rasters.video import Video

        return Video(path)
    from jcseg_jax.data.rasters.tiff_stacks import open_stack  # Slow to import.

    return open_stack(path)
