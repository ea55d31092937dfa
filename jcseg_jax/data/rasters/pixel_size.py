"""How large a pixel is on the ground or on the slide, as its file or the user says."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, Self

from jcseg_jax.data.rasters.ground import Ground
from jcseg_jax.errors import InputError

MICROMETRE = "\N{MICRO SIGN}m"
_SPELLINGS = ("um", "micron", "microns", "\\u00b5m", "\N{GREEK SMALL LETTER MU}m")
# Each unit in metres, with its spellings in lower case.
_LENGTHS = {
    1e-12: "pm",
    1e-10: "\N{LATIN SMALL LETTER A WITH RING ABOVE} \\u00c5 angstrom",
    1e-9: "nm nanometer nanometre",
    1e-6: f"{MICROMETRE} micrometer micrometre",
    1e-3: "mm millimeter millimetre",
    1e-2: "cm centimeter centimetre",
    0.0254: "in inch",
    0.1: "dm",
    0.3048: "ft foot feet",
    1: "m meter metre",
    1e3: "km kilometer kilometre",
}
_METRES = {unit: metres for metres, units in _LENGTHS.items() for unit in units.split()}
# ImageJ takes inches from a picture's resolution for printing.
_NO_UNITS = ("", "pixel", "pixels", "px", "inch")
_TYPED = re.compile(r"\s*([\d.]+(?:e[-+]?\d+)?)\s*([^\W\d_]*)\s*", re.IGNORECASE)
_TIMES = re.compile(r"[x*\N{MULTIPLICATION SIGN}](?=\s*[\d.])", re.IGNORECASE)


class PixelSize(NamedTuple):
    height: float = 1.0
    width: float = 1.0
    unit: str = "px"
    ground: Ground | None = None  # a map's, whose pixels may differ from its central one
    depth: float | None = None  # a voxel's, which is the distance between slices

    @property
    def metres(self) -> tuple[float, float] | None:
        """The height and the width, or None if the unit is unknown."""
        factor = _in_metres(self.unit)
        return (self.height * factor, self.width * factor) if factor else None

    def overridden(self, given: Self | None) -> Self:
        """By the user's size, if there is one. A map keeps its place on the ground.

        A voxel keeps its depth, unless the user gives one.
        """
        if not given:
            return self
        depth = given.depth or (self.depth and given.in_unit(self.depth, self.unit))
        return given._replace(ground=self.ground, depth=depth)

    @property
    def is_unknown(self) -> bool:
        return self[:3] == PixelSize()[:3] and not self.depth

    @property
    def voxel(self) -> tuple[float, float, float]:
        """The depth, the height and the width, in a square pixel's sides. 1 is an unknown depth."""
        side = math.sqrt(self.height * self.width)
        return (self.depth or side) / side, self.height / side, self.width / side

    def times(self, down: float, across: float) -> Self:
        return self._replace(height=self.height * down, width=self.width * across)

    def in_unit(self, length: float, unit: str) -> float | None:
        """A positive length in the pixel's own unit, or None if it cannot be converted."""
        size = microscope_size([length, self.width], [unit, self.unit])
        return size and size.height


def parse_pixel_size(size: str | float) -> PixelSize:
    """Such as `0.25um`, `30 m`, a bare number, or a width, height and depth as `1x1x5um`."""
    matches = [_TYPED.fullmatch(side) for side in _TIMES.split(str(size))]
    with suppress(ValueError, TypeError):
        if len(matches) <= 3 and all(matches):
            sides = [(float(match[1]), match[2]) for match in matches if match]
            last = PixelSize(unit=_spelled(sides[-1][1]) or "unit")
            lengths: Any = [
                side if unit in ("", sides[-1][1]) else last.in_unit(side, unit)
                for side, unit in sides
            ]
            if all(0 < length < math.inf for length in lengths):
                width, height, depth = [*lengths, 0, 0][:3]
                return PixelSize(height or width, width, last.unit, depth=depth or None)
    raise InputError(
        f"The pixel size '{size}' is no positive length. Write it as 0.25um or 30m, or a voxel's "
        "width, height and depth as 0.25x0.25x2um."
    )


def microscope_size(sides: Sequence[float], units: Sequence[str]) -> PixelSize | None:
    """From the height and the width, each with its unit. The width's unit is kept."""
    (height, width), (down, across) = sides, units
    size = PixelSize(height, width, _spelled(across))
    if size.unit in _NO_UNITS:
        return None
    if _spelled(down) != size.unit:
        size = size.times((_in_metres(down) or math.nan) / (_in_metres(across) or math.nan), 1)
    return _if_positive(size)


@lru_cache(maxsize=64)
def ground_size(shape: tuple[int, int], crs: Any, place: Any) -> PixelSize | None:
    """Of a grid's central pixel, in metres."""
    sides = Ground(shape, crs, place).sides if crs else None
    return sides and PixelSize(*sides, "m")


def _if_positive(size: PixelSize) -> PixelSize | None:
    return size if all(0 < side < math.inf for side in size[:2]) else None


def _in_metres(unit: str) -> float | None:
    return _METRES.get(re.sub("(?<=er|re)s$", "", _spelled(unit).lower()))


def _spelled(unit: str) -> str:
    return MICROMETRE if unit.lower() in _SPELLINGS else unit
