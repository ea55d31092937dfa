"""The results for a map, which lie where it does."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath

import numpy as np

from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError
from jcseg_jax.export import geotiff
from jcseg_jax.export.destinations import CATEGORIES, CONFIDENCE, MASK, OBJECTS
from jcseg_jax.export.writers.order import Order
from jcseg_jax.export.writers.picture import Result, Writer
from jcseg_jax.model.segmenter import Labelled
from jcseg_jax.objects.numbering import Numbering
from jcseg_jax.store.outputs import OutputFolder


class MapWriter(Writer):
    def __init__(self, order: Order, source: Path, stem: PurePosixPath, scene: Scene) -> None:
        self._scene = scene
        super().__init__(order, source, stem)

    def add_side_files(self, folder: OutputFolder) -> None:
        path = folder.root / (name := f"{self.names[MASK]}.aux.xml")
        # QGIS adds its statistics to this file, which is no reason to refuse a new prediction.
        if folder.may_write(path) or not geotiff.has_category_names(path, self._legend):
            self.names[CATEGORIES] = name

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        names = super()._names(stem) | {MASK: f"{stem}.tif"}
        return names | {own: f"{own}/{stem}.tif" for own in (CONFIDENCE, OBJECTS) if own in names}

    def _write_labels(self, result: Result) -> None:
        if result.labels.shape != self._scene.shape:
            raise InputError(f"{self.source}: is stored turned, unlike a map. Export it again.")
        self._write_map([Labelled(Window.whole(self._scene.shape), result.labels, result.levels)])

    def _write_map(self, parts: Iterable[Labelled]) -> None:
        self._write_rasters(parts, self._drafts[MASK], self._drafts.get(CONFIDENCE))
        if CATEGORIES in self.names:
            self._drafts[CATEGORIES].write_bytes(geotiff.category_names(self._legend))
        if self._order.kind == "geojson" and not self._order.numbers_objects:
            self._write_polygons(self._drafts[MASK])

    def _write_rasters(self, parts: Iterable[Labelled], labels: Path, levels: Path | None) -> None:
        with ExitStack() as stack:
            raster = stack.enter_context(geotiff.writing(labels, self._scene, self._legend))
            sure = levels and stack.enter_context(geotiff.writing(levels, self._scene))
            for part in parts:
                raster.add(part.window, self._legend.table[part.labels])
                if sure and part.levels is not None:
                    sure.add(part.window, part.levels.clip(1) * (part.labels >= 0))

    def _write_numbers(self, objects: Numbering) -> None:
        draft = self._drafts[OBJECTS]
        with geotiff.writing(draft, self._scene, name="object", kind=np.int32) as raster:
            for rows in objects.bands:
                raster.add(self._window(rows), objects(rows))
        if self._order.kind == "geojson":
            self._write_polygons(draft, objects)

    def _window(self, rows: slice) -> Window:
        return Window.between(rows.start, 0, rows.stop, self._scene.shape[1])
