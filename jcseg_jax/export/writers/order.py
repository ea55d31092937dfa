"""What the user asked `predict` for."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from jcseg_jax import __version__
from jcseg_jax.data.files import real_path
from jcseg_jax.data.masks.writing import MaskStyle
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.export.corrections import Corrections
from jcseg_jax.export.legend import Legend
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.objects.finding import Finder
from jcseg_jax.store.checksums import digest

# Each may hold a very large photo.
MAX_WORKERS = 4


@dataclass(frozen=True, kw_only=True)
class Order:
    model: Segmenter
    model_checksum: str
    root: Path
    calibration_name: str
    kind: str
    confidence: bool
    finder: Finder
    measure: bool
    pixel_size: PixelSize | None
    insist: bool
    legend: Legend
    saves_legend: bool
    masks: Mapping[Path, Mapping[Part, Path]]  # the corrections, by the real path of each file
    only: bool  # whether other images' results are to go

    @cached_property
    def temperature(self) -> float | None:
        """If pictures or measurements need the confidence."""
        is_needed = self.confidence or self.measure
        return self.model.temperature(self.calibration_name) if is_needed else None

    @property
    def numbers_objects(self) -> bool:
        return self.measure or self.finder.splitting is not None

    @property
    def style(self) -> MaskStyle | None:
        return self.model.mask_style if self.kind == "masks" else None

    @cached_property
    def recipe(self) -> str:
        """A checksum of all that decides an image's labels. The other options only add files."""
        options = self.calibration_name, self.finder, self.pixel_size, self.insist
        return digest(__version__, self.model_checksum, *options, self.legend, self.style)

    @cached_property
    def classes(self) -> list[list[str]]:
        """The value and the name of each."""
        values = self.style.codes if self.style else self.legend.values
        return [[str(value), name] for value, name in zip(values, self.legend.names, strict=True)]

    @cached_property
    def legend_key(self) -> str:
        """Empty for the formats in which each file names its classes."""
        return "" if self.kind in ("labelme", "geojson") else f"classes {digest(self.classes)}"

    def corrections_of(self, source: Path) -> Corrections:
        return Corrections(self.masks.get(real_path(Part.of(source).file), {}), self.legend)
