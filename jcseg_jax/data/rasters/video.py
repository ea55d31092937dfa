"""A video's frames, as a stack over time."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.data.rasters.raster import Raster, check_size, decoding
from jcseg_jax.data.rasters.stacks import Stack
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import require

# A playlist under a video's name would lead FFmpeg to other files, or to a network.
_ONE_FILE = {"format_whitelist": "mov,matroska,avi,mpeg,mpegts,asf", "protocol_whitelist": "none"}


class Video(Stack):
    axes, channels = "T", 3

    def __init__(self, path: Path) -> None:
        require("video", path, "av")
        self._path = path
        with self._opened() as (container, stream):
            check_size(path, stream.codec_context.height, stream.codec_context.width)
            rate = stream.average_rate or stream.guessed_rate or 25
            self.rate = Fraction(rate.numerator, rate.denominator)  # PyAV 19 has its own type.
            packets = (one for one in container.demux(stream) if one.size and not one.is_discard)
            times = [one.pts for one in packets]
        self._times = None if None in times else sorted(times)
        self.sizes = (len(times),)
        if not times:
            raise InputError(f"{path}: has no frames. Replace it or remove it.")

    def __iter__(self) -> Iterator[Raster]:
        with self._opened() as (container, stream):
            frames = container.decode(stream)
            for count in range(len(self)):
                if (frame := next(frames, None)) is None:
                    raise InputError(f"{self._path}: ends after frame {count}. Convert it again.")
                yield _raster(frame)

    def read(self, index: int, as_labels: bool = False) -> Raster:
        """Some formats cannot be sought in, or land too late. They are read from the start."""
        if self._times:
            with self._opened() as (container, stream):
                container.seek(time := self._times[index], stream=stream)
                late = (f for f in container.decode(stream) if f.pts is None or f.pts >= time)
                if (frame := next(late, None)) and frame.pts == time:
                    return _raster(frame)
        return next(one for number, one in enumerate(self) if number == index)

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        import av

        with (
            decoding(self._path, "a video"),
            self._path.open("rb") as file,
            av.open(file, "r", container_options=_ONE_FILE) as container,
        ):
            yield container, container.streams.video[0]


def _raster(frame: Any) -> Raster:
    values = np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90))
    return Raster(values, lossy="video")
