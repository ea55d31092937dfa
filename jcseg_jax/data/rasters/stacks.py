"""Stacks over depth or time, whose slices are read one at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from jcseg_jax.data.files import VIDEO_TYPES
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.raster import Raster


class Stack(ABC):
    """Attributes:
    axes: The letters of the axes along which the slices lie, such as `TZ`.
    sizes: Their lengths.
    channels: Of each slice.
    """

    axes: str
    sizes: tuple[int, ...]
    channels: int

    def __len__(self) -> int:
        return math.prod(self.sizes)

    def __iter__(self) -> Iterator[Raster]:
        return map(self.read, range(len(self)))

    @abstractmethod
    def read(self, index: int, as_labels: bool = False) -> Raster:
        """The slices are counted with the last axis running fastest."""


def stack_in(path: Path, pages_are_bands: bool = False) -> Stack | None:
    """None for a single image. `pages_are_bands` applies to a file with just one further axis."""
    is_video = path.suffix.lower() in VIDEO_TYPES and path.is_file()
    if not (is_video or header_of(path).may_be_stack):
        return None
    status = path.stat()
    stack = _opened(path.absolute(), is_video, status.st_size, status.st_mtime_ns)
    is_flat = stack and len(stack.axes) == 1 and stack.channels == 1
    return None if pages_are_bands and is_flat else stack


def slices_of(path: Path, pages_are_bands: bool = False) -> list[Path]:
    """Their paths, or for a single image its own."""
    stack = stack_in(path, pages_are_bands)
    return [Part(path, index).path for index in range(len(stack))] if stack else [path]


@lru_cache(maxsize=8)
def _opened(path: Path, is_video: bool, *stamp: int) -> Stack | None:
    """Listing the pages or frames for each slice anew would take quadratic time."""
    if is_video:
        from jcseg_jax.data.rasters.video import Video

        return Video(path)
    from jcseg_jax.data.rasters.tiff_stacks import open_stack  # Slow to import.

    return open_stack(path)
