"""Paths that lead into a file, so that a slice or a window is an image like any other.

    stack.tif/slice 0003.tif        counted from 1
    scene.tif/640x640+512+0.tif     width, height, left and top
    scene_B1.tif/all bands.tif      this file and the other bands' files; a window may follow
    slide.svs/downsample 4.tif      with pixels 4 times as wide; a window of those may follow

The painter's folders store such paths, so their form must not change.
"""

import re
from pathlib import Path
from typing import NamedTuple, Self

from jcseg_jax.data.files import is_file
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.window import Window

_NAME = re.compile(
    r"(?:slice (\d+)|(?:(all bands)|downsample ([1-9]\d*))? ?(?:(\d+)x(\d+)\+(\d+)\+(\d+))?)\.tif"
)


class Part(NamedTuple):
    file: Path
    slice: int | None = None  # counted from 0
    all_bands: bool = False
    window: Window | None = None
    downsample: int | None = None

    @classmethod
    def of(cls, path: Path) -> Self:
        """An ordinary path gives the whole of its file."""
        part = cls.named(path)
        return part if part.file is path or is_file(part.file) else cls(path)

    @classmethod
    def named(cls, path: Path) -> Self:
        """By its name alone, for a file that need not be here."""
        if not (match := _NAME.fullmatch(path.name)):
            return cls(path)
        number, all_bands, downsample, *box = match.groups()
        window = Window(*map(int, reversed(box))) if box[0] else None
        index, factor = int(number) - 1 if number else None, int(downsample) if downsample else None
        return cls(path.parent, index, bool(all_bands), window, factor)

    def pixel_size(self, of_file: PixelSize | None) -> PixelSize | None:
        """Given that of its file's finest pixels."""
        return of_file and of_file.times(self.downsample or 1, self.downsample or 1)

    @property
    def path(self) -> Path:
        words = [] if self.slice is None else [f"slice {self.slice + 1:04}"]
        words += ["all bands"] * self.all_bands
        words += [f"downsample {self.downsample}"] * bool(self.downsample)
        if window := self.window:
            words.append(f"{window.columns}x{window.rows}+{window.left}+{window.top}")
        return self.file / f"{' '.join(words)}.tif" if words else self.file


def is_part(path: Path) -> bool:
    return Part.of(path).file != path
