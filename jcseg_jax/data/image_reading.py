"""What a model knows of its training images' files, and how it turns their values into colours."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from jcseg_jax.config.base import Settings
from jcseg_jax.config.data import Bands, IntensityRange
from jcseg_jax.data.rasters.curves import Curve

MOST_AS_COLOURS = 4
ValueType = Literal["uint16", "int16", "uint32", "int32", "float32", "float64"]


class ImageReading(Settings):
    """How a model reads its images. The default is for ordinary pictures."""

    bands: Bands | None = None  # that the backbone sees as colours, counted from 1
    band_count: int | None = None  # of the training images, unless they were grey or RGB
    is_grey: bool = False  # whether they were grey, also if saved as RGB
    intensity_range: IntensityRange | None = None  # the stored values of black and white
    value_type: ValueType | None = None  # of the training images, if they had over 8 bits
    # For each band that the heads read. Without any, they read the colours.
    curves: tuple[Annotated[Curve, Field(min_length=2)], ...] = ()
    band_names: tuple[str, ...] = ()  # "" where unnamed, and none at all for ordinary pictures
    # For each band, if the files said that a stored value means `value * scale + offset`.
    scales: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()
    no_data: float | None = None  # the value that marked it in the training images
    zeros_are_blank: bool = False  # whether a pixel that is 0 in every band has no data
    # The bands, from 0, that may have gaps. One in any other leaves a pixel without data.
    # None in models before format 9, which need only half of the bands.
    sparse_bands: tuple[int, ...] | None = ()
    pixel_metres: tuple[PositiveFloat, PositiveFloat] | None = None  # the height and the width
    sees_imagej_tables: bool = False  # as models before format 8 did, instead of the stored values

    @property
    def mixes_colours(self) -> bool:
        """Whether each colour is the mean of a third of the bands."""
        return not self.bands and len(self.curves) > MOST_AS_COLOURS

    @property
    def resolution(self) -> str | None:
        """That at which slides are to be read, as in `data.resolution`."""
        return f"{self.pixel_metres[1] * 1e6:g}um" if self.pixel_metres else None

    @property
    def top(self) -> float:
        """The magnitude of the brightest usual value."""
        return max(map(abs, self.intensity_range or (255,)))

    def needed_bands(self, count: int) -> list[int]:
        sparse = range(count) if self.sparse_bands is None else self.sparse_bands
        return [band for band in range(count) if band not in sparse]

    def fillers(self, band: int) -> list[int]:
        """The values that mark a gap in a band of a map, also where its file does not say so."""
        if not (self.zeros_are_blank and band < len(self.curves)):
            return []
        curve, most = self.curves[band], 2**16 - 1
        is_clear = curve[0] > abs(curve[len(curve) // 2]) / 20
        return [0] * is_clear + [most] * (self.value_type == "uint16" and curve[-1] < most / 2)

    @property
    def is_deep(self) -> bool:
        return bool(self.value_type) or self.intensity_range not in (None, (0, 255))


EIGHT_BIT = ImageReading()
