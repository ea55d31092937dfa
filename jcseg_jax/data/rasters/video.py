"""A video's frames, as a stack over time."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import numpy as np

from jcseg_jax.data.rasters.axes import Stack
from jcseg_jax.data.rasters.raster import Raster, check_size, decoding
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.extras import require

# A playlist under a video's name would lead FFmpeg to other files, or to a network.
_ONE_FILE = {"format_whitelist": "mov,matroska,avi,mpeg,mpegts,asf", "protocol_whitelist": "none"}
_MATROSKA, _ASF = b"\x1a\x45\xdf\xa3", b"\x30\x26\xb2\x75"
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_BOXES = (b"ftyp", b"moov", b"moof", b"mdat")
_UNKNOWN_RIFF = 0xFFFFFFFF
_HEAD_BYTES = 1 << 16


class Video(Stack):
    """Attributes:
    rate: Frames a second.
    pixel_aspect: A pixel's width over its height, as it is shown.
    """

    axes = "T"

    def __init__(self, path: Path) -> None:
        require("video", path, "av")
        self._path = path
        with self._opened() as (container, stream):
            check_size(path, stream.codec_context.height, stream.codec_context.width)
            rate = stream.average_rate or stream.guessed_rate or 25
            self.rate = Fraction(rate.numerator, rate.denominator)  # PyAV 19 has its own type.
            times, is_cut = [], False
            for packet in container.demux(stream):
                if packet.size and not packet.is_discard:
                    times.append(packet.pts)
                    is_cut = packet.is_corrupt
            aspect = stream.sample_aspect_ratio or 1
            if is_cut or is_truncated(path):
                raise InputError(f"{path}: is truncated. Copy or save it again.")
        self._times = None if None in times else sorted(times)
        self.sizes = (len(times),)
        if not times:
            raise InputError(f"{path}: has no frames. Replace it or remove it.")
        with self._opened() as (container, stream):
            first = next(container.decode(stream))
            self.channels, is_turned = _raster(first).bands, _turn(first)[0]
        self.pixel_aspect = Fraction(aspect.numerator, aspect.denominator) ** (1 - 2 * is_turned)

    def __iter__(self) -> Iterator[Raster]:
        with self._opened() as (container, stream):
            frames = container.decode(stream)
            for count in range(len(self)):
                if (frame := next(frames, None)) is None:
                    raise InputError(f"{self._path}: ends after frame {count}. Convert it again.")
                if frame.is_corrupt:
                    raise InputError(
                        f"{self._path}: is truncated or damaged at frame {count + 1}. Copy or "
                        "convert it again."
                    )
                yield _raster(frame)

    def read(self, index: int, as_labels: bool = False) -> Raster:
        """Some formats cannot be sought in, or land too late. They are read from the start."""
        if self._times:
            with self._opened() as (container, stream):
                container.seek(time := self._times[index], stream=stream)
                late = (f for f in container.decode(stream) if f.pts is None or f.pts >= time)
                if (frame := next(late, None)) and frame.pts == time:
                    return _raster(frame)
        return next(frame for number, frame in enumerate(self) if number == index)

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
    """As a player shows it. Grey and RGB of over eight bits are measurements, and keep them."""
    form = frame.format
    bits, is_grey = form.components[0].bits, len(form.components) == 1
    if bits > 8 and is_grey:
        kind = (">" if form.is_big_endian else "<") + ("f4" if bits == 32 else "u2")
        rows = np.frombuffer(frame.planes[0], kind).reshape(frame.height, -1)
        values = rows[:, : frame.width, None].astype(kind[1:])
    elif bits > 8 and form.is_rgb:
        values = frame.to_ndarray(format="rgb48le") >> max(0, 16 - bits)
    else:
        values = frame.to_ndarray(format="rgb24")
    swap, down, across = _turn(frame)
    return Raster((values.swapaxes(0, 1) if swap else values)[::down, ::across], lossy="video")


def _turn(frame: Any) -> tuple[bool, int, int]:
    """Whether its display matrix swaps the axes, then the steps down and across."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return False, 1, 1
    a, b, _, c, d = np.frombuffer(matrix, np.int32, 5).tolist()
    down, across = (b, c) if (swap := abs(b) > abs(a)) else (d, a)
    return swap, -1 if down < 0 else 1, -1 if across < 0 else 1


def is_truncated(path: Path) -> bool:
    """Whether it is shorter than its container declares. FFmpeg takes any end for the end.

    False too for a stream that declares no length and ends between two packets.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if head.startswith(_MATROSKA):
            return _matroska_end(head) > size
        if head.startswith(_ASF):
            return int.from_bytes(head.partition(_ASF_PROPERTIES)[2][24:32], "little") > size
        # MPEG-TS has packets of one length, which a camera starts with a time code.
        for start, packet in ((0, 188), (4, 192)):
            if head[start::packet][:3] == b"GGG":
                return size % packet > 0
        return _chunks_end(file, size) > size


def _chunks_end(file: IO[bytes], size: int) -> int:
    """Of the last of an MP4's boxes or of an AVI's RIFF chunks. Other bytes may follow them."""
    place = end = 0
    while place < size:
        file.seek(place)
        head = file.read(16)
        if is_riff := head.startswith(b"RIFF"):
            length = int.from_bytes(head[4:8], "little")
            length = 0 if length == _UNKNOWN_RIFF else 8 + length + length % 2
        elif (length := int.from_bytes(head[:4])) == 1:
            length = int.from_bytes(head[8:])
        if length < 8:
            break
        place += length
        end = place if is_riff or head[4:8] in _BOXES else end
    return end


def _matroska_end(head: bytes) -> int:
    """Of the header and the segment, each of which has a name of four bytes and a length."""
    place = 0
    for _ in range(2):
        width = 9 - head[place + 4].bit_length()
        unknown = (1 << 7 * width) - 1
        length = int.from_bytes(head[place + 4 :][:width]) & unknown
        place += 4 + width + length * (length != unknown)
    return place
