"""Label Studio's brush strokes: an RGBA image, run-length coded in a stream of bits."""

from collections.abc import Iterator

import numpy as np

from jcseg_jax.data.shapes.spans import Size, Spans


class _Bits:
    def __init__(self, data: list[int]) -> None:
        self._digits = (np.unpackbits(np.array(data, np.uint8)) + ord("0")).tobytes()
        self._at = 0

    def digits(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._digits):
            raise ValueError("its brush stroke is cut short")
        return self._digits[self._at - count : self._at]

    def number(self, count: int) -> int:
        return int(self.digits(count), 2)


def brush(data: list[int], size: Size) -> Spans:
    """The pixels that are not fully transparent."""
    edges = np.array([*_painted(_Bits(data), 4 * size[0] * size[1])], np.int64).reshape(-1, 2)
    return Spans(edges[:, 0], edges[:, 1])


def _painted(bits: _Bits, values: int) -> Iterator[tuple[int, int]]:
    if bits.number(32) != values:
        raise ValueError("its brush stroke does not have the image's size")
    width = bits.number(5) + 1
    length_widths = [bits.number(4) + 1 for _ in range(4)]
    start = 0
    while start < values:
        repeats = bits.number(1)
        end = min(values, start + 1 + bits.number(length_widths[bits.number(2)]))
        # Alpha is every fourth value, so this block has that of pixels start // 4 to end // 4.
        if repeats:
            if bits.number(width):
                yield start // 4, end // 4
        else:
            words = bits.digits(width * (end - start))
            for pixel in range(start // 4, end // 4):
                at = (4 * pixel + 3 - start) * width
                if b"1" in words[at : at + width]:
                    yield pixel, pixel + 1
        start = end
