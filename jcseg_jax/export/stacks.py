"""Labels as a stack of the same kind as their images', and as a video over them."""

import gzip
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.data.rasters.microscopes import MicroscopeStack
from jcseg_jax.data.rasters.nifti import Nifti
from jcseg_jax.data.rasters.ome_zarr import OmeZarr
from jcseg_jax.data.rasters.stacks import Stack
from jcseg_jax.data.rasters.video import Video
from jcseg_jax.export.volumes import write_nifti, write_zarr
from jcseg_jax.store.atomic import scratch_file

_CLASSIC_BYTES = 3 << 30


@contextmanager
def stacking(
    path: Path, like: Stack, colours: np.ndarray | None, are_labels: bool = True
) -> Iterator[Callable[[Image.Image], None]]:
    """Gives a function that adds a slice. tifffile compresses only a whole stack, so they wait."""

    def add(picture: Image.Image) -> None:
        np.save(spool, plane := np.asarray(picture))
        kinds.add(plane.dtype)

    kinds = set[np.dtype]()  # Only some frames may have too many objects for 16 bits.
    with scratch_file(path.parent) as file:
        with gzip.open(file, "wb", compresslevel=1) as spool:
            yield add
        file.seek(0)
        with gzip.open(file) as spool:
            planes, kind = (
                map(np.lib.format.read_array, [spool] * len(like)),
                np.result_type(*kinds),
            )
            write_stack(path, like, (plane.astype(kind) for plane in planes), colours, are_labels)


def write_stack(
    path: Path,
    like: Stack,
    planes: Iterator[np.ndarray],
    colours: np.ndarray | None,
    are_labels: bool = True,
) -> None:
    """In the format and the place of `like`. `colours` are those of the first values."""
    planes = chain([first := next(planes)], planes)
    if isinstance(like, Nifti):
        write_nifti(path, like, planes, first.dtype)
    elif isinstance(like, OmeZarr):
        write_zarr(path, like, planes, first.dtype, colours, are_labels)
    else:
        _write_tiff(path, like, planes, first, colours)


def _write_tiff(
    path: Path,
    like: Stack,
    planes: Iterator[np.ndarray],
    first: np.ndarray,
    colours: np.ndarray | None,
) -> None:
    import tifffile  # Slow to import.

    from jcseg_jax.data.rasters.tiff_stacks import TiffStack

    kind, options = "imagej", dict[str, Any](photometric="minisblack")
    series = [{"finterval": float(1 / like.rate)} if isinstance(like, Video) else {}]
    axes, sizes = like.axes, like.sizes
    if isinstance(like, TiffStack):
        kind, series = like.kind, like.facts
        options |= {"resolution": like.resolution, "resolutionunit": like.unit}
    elif isinstance(like, MicroscopeStack):
        kind, series = "ome", like.facts
    if kind == "ome" and series[1:]:  # Each position has its own sizes.
        axes, sizes = axes[1:], sizes[1:]
    elif kind == "imagej":
        axes = "Z" if axes == "I" else axes
        kind = kind if axes in "TZ" else "plain"
        series = [{key: _escaped(fact) for key, fact in series[0].items()}]
    else:
        series = series[:1]
    if colours is not None and first.dtype == np.uint8:
        table = np.pad(colours, ((0, 256 - len(colours)), (0, 0))).T
        options |= {"photometric": "palette", "colormap": 257 * table.astype(np.uint16)}
    is_big = first.nbytes * len(like) > _CLASSIC_BYTES
    if kind == "imagej" and first.dtype == np.int32:  # ImageJ's only type of 32 bits
        first, planes = first.astype(np.float32), (plane.astype(np.float32) for plane in planes)
    with tifffile.TiffWriter(
        path, bigtiff=is_big and kind != "imagej", imagej=kind == "imagej", ome=kind == "ome"
    ) as file:
        for facts in series:
            file.write(
                islice(planes, math.prod(sizes)),
                shape=(*sizes, *first.shape),
                dtype=first.dtype,
                compression="zlib",
                metadata=facts | {"axes": f"{axes}YX"},
                **options,
            )


def _escaped(fact: Any) -> Any:
    """A TIFF's description is ASCII, so ImageJ spells other letters as Java does."""
    if not isinstance(fact, str):
        return fact
    return "".join(char if char.isascii() else f"\\u{ord(char):04X}" for char in fact)


@contextmanager
def filming(path: Path, like: Video) -> Iterator[Callable[[Image.Image], None]]:
    """Gives a function that adds a frame to an MP4 file."""
    import av

    def add(picture: Image.Image) -> None:
        frame = av.VideoFrame.from_image(picture)
        frame.pts = next(times)
        if not frame.pts:  # Players want even sides.
            stream.width, stream.height = (side + side % 2 for side in picture.size)
        container.mux(stream.encode(frame))

    codec, times = "libx264" if "libx264" in av.codecs_available else "mpeg4", count()
    with path.open("wb") as file, av.open(file, "w", "mp4") as container:
        stream: Any = container.add_stream(codec, like.rate.limit_denominator(1001))
        stream.codec_context.sample_aspect_ratio = like.pixel_aspect
        yield add
        container.mux(stream.encode())
