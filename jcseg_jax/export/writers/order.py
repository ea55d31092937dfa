"""What the user asked `predict` for, and what a writer hands back."""

from collections.abc import Sequence
from typing import NamedTuple

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.export.coco import CocoImage
from jcseg_jax.export.tables import Tables
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.objects.finding import Finder
from jcseg_jax.store.outputs import OutputFolder

# With the folders of `destinations.py`, the roles of a writer's paths.
LABELS, RASTER, LEVELS = "labels", "raster", "levels"
# Each may hold a very large photo.
MAX_WORKERS = 4


class Order(NamedTuple):
    model: Segmenter
    folder: OutputFolder
    calibration: Calibration
    kind: str
    temperature: float | None  # if pictures or measurements need the confidence
    confidence: bool
    finder: Finder
    measure: bool
    pixel_size: PixelSize | None

    @property
    def numbers_objects(self) -> bool:
        return self.measure or self.finder.splitting is not None


class Written(NamedTuple):
    tables: Sequence[Tables] = ()  # one for each slice
    coco: CocoImage | None = None
