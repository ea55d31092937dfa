"""Paths that lead into a file, so that a slice or a window is an image like any other.

    stack.tif/slice 0003.tif        counted from 1
    scene.tif/640x640+512+0.tif     width, height, left and top
    scene_B1.tif/all bands.tif      this file and the other bands' files; a window may follow

The painter's folders store such paths, so their form must not change.
"""

import re
from pathlib import Path
from typing import NamedTuple, Self

from jcseg_jax.data.rasters.window import Window

_NAME = re.compile(r"(?:slice (\d+)|(all bands)? ?(?:(\d+)x(\d+)\+(\d+)\+(\d+))?)\.tif")


class Part(NamedTuple):
    file: Path
    slice: int | None = None  # counted from 0
    all_bands: bool = False
    window: Window | None = None

    @classmethod
    def of(cls, path: Path) -> Self:
        """An ordinary path gives the whole of its file."""
        part = cls.named(path)
        return part if part.file is path or part.file.is_file() else cls(path)

    @classmethod
    def named(cls, path: Path) -> Self:
        """By its name alone, for a file that need not be here."""
        if not (match := _NAME.fullmatch(path.name)):
            return cls(path)
        number, all_bands, *box = match.groups()
        window = Window(*map(int, reversed(box))) if box[0] else None
        return cls(path.parent, int(number) - 1 if number else None, bool(all_bands), window)

    @property
    def path(self) -> Path:
        words = [] if self.slice is None else [f"slice {self.slice + 1:04}"]
        words += ["all bands"] * self.all_bands
        if window := self.window:
            words.append(f"{window.columns}x{window.rows}+{window.left}+{window.top}")
        return self.file / f"{' '.join(words)}.tif" if words else self.file


def is_part(path: Path) -> bool:
    return Part.of(path).file != path
