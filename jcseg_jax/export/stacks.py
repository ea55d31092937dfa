"""Labels as a stack of the same kind as their images', and as a video over them."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.data.rasters.stacks import Stack
from jcseg_jax.data.rasters.video import Video

_CLASSIC_BYTES = 3 << 30


def write_stack(
    path: Path, like: Stack, planes: Iterator[np.ndarray], colours: np.ndarray | None
) -> None:
    """With the axes and pixel size of `like`. `colours` are those of the first values."""
    import tifffile  # Slow to import.

    from jcseg_jax.data.rasters.tiff_stacks import TiffStack

    first, kind, options = next(planes), "imagej", dict[str, Any](photometric="minisblack")
    facts = {"finterval": float(1 / like.rate)} if isinstance(like, Video) else {}
    if isinstance(like, TiffStack):
        kind, facts = like.kind, like.facts
        options |= {"resolution": like.resolution, "resolutionunit": like.unit}
    kind = kind if {*like.axes} <= {*"TZ"} else "plain"
    if colours is not None and first.dtype == np.uint8:
        table = np.pad(colours, ((0, 256 - len(colours)), (0, 0))).T
        options |= {"photometric": "palette", "colormap": 257 * table.astype(np.uint16)}
    is_big = first.nbytes * len(like) > _CLASSIC_BYTES and kind != "imagej"
    with tifffile.TiffWriter(
        path, bigtiff=is_big, imagej=kind == "imagej", ome=kind == "ome"
    ) as file:
        file.write(
            chain([first], planes),
            shape=(*like.sizes, *first.shape),
            dtype=first.dtype,
            compression="zlib",
            metadata=facts | {"axes": f"{like.axes}YX"},
            **options,
        )


@contextmanager
def filming(path: Path, rate: Fraction) -> Iterator[Callable[[np.ndarray], None]]:
    """Gives a function that adds an RGB frame to an MP4 file."""
    import av

    with ExitStack() as stack:
        container = stack.enter_context(av.open(stack.enter_context(path.open("wb")), "w", "mp4"))
        codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
        stream: Any = container.add_stream(codec, rate.limit_denominator(1001))
        count = 0

        def add(rgb: np.ndarray) -> None:
            nonlocal count
            if not count:  # Players want even sides.
                size = stream.codec_context
                size.height, size.width = (2 * math.ceil(side / 2) for side in rgb.shape[:2])
            frame = av.VideoFrame.from_ndarray(rgb, "rgb24")
            frame.pts, count = count, count + 1
            container.mux(stream.encode(frame))

        yield add
        container.mux(stream.encode())
