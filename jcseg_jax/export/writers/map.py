"""The results for a map, which lie where it does."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath

import numpy as np

from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError
from jcseg_jax.export import geotiff
from jcseg_jax.export.destinations import CONFIDENCE, OBJECTS
from jcseg_jax.export.writers.order import LEVELS, RASTER, Order
from jcseg_jax.export.writers.picture import Result, Writer
from jcseg_jax.model.windows import Labelled
from jcseg_jax.objects.numbering import Numbering
from jcseg_jax.runtime.progress import log


class MapWriter(Writer):
    def __init__(self, order: Order, source: Path, stem: PurePosixPath, scene: Scene) -> None:
        self._scene = scene
        super().__init__(order, source, stem)

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        names = super()._names(stem) | {RASTER: f"{stem}.tif"}
        places = {LEVELS: CONFIDENCE, OBJECTS: OBJECTS}
        return names | {role: f"{own}/{stem}.tif" for role, own in places.items() if own in names}

    def _write_labels(self, result: Result) -> None:
        if result.labels.shape != self._scene.shape:
            raise InputError(f"{self.source}: is stored turned, unlike a map. Export it again.")
        whole = Labelled(Window.whole(self._scene.shape), result.labels, result.levels)
        with self._drafts() as drafts:
            self._write_rasters([whole], *drafts)
        self._write_companions()
        if self._order.kind == "png":
            super()._write_labels(result)

    @contextmanager
    def _drafts(self) -> Iterator[tuple[Path, Path | None]]:
        """Of the labels, and of their levels if those are wanted."""
        with ExitStack() as stack:
            labels, levels = self.paths[RASTER], self.paths.get(LEVELS)
            yield (
                stack.enter_context(self._folder.drafting(labels)),
                levels and stack.enter_context(self._folder.drafting(levels)),
            )

    def _write_rasters(self, parts: Iterable[Labelled], labels: Path, levels: Path | None) -> None:
        with ExitStack() as stack:
            raster = stack.enter_context(geotiff.writing(labels, self._scene, self._model.classes))
            sure = levels and stack.enter_context(geotiff.writing(levels, self._scene))
            for part in parts:
                raster.add(part.window, part.labels)
                if sure and part.levels is not None:
                    sure.add(part.window, part.levels.clip(1) * (part.labels >= 0))

    def _write_companions(self) -> None:
        folder, path = self._folder, self.paths[RASTER]
        # QGIS adds its statistics to this file, which is no reason to refuse a new prediction.
        if folder.may_write(legend := path.with_name(f"{path.name}.aux.xml")):
            folder.write(legend, geotiff.category_names(self._model.classes))
        else:
            log.warning(f"{legend}: was changed, so it stays. Its class names may be outdated.")
        if self._order.kind == "geojson" and not self._order.numbers_objects:
            self._write_polygons(path)

    def _write_numbers(self, objects: Numbering) -> None:
        with (
            self._folder.drafting(self.paths[OBJECTS]) as draft,
            geotiff.writing(draft, self._scene, name="object", kind=np.int32) as raster,
        ):
            for rows in objects.bands:
                raster.add(self._window(rows), objects(rows))
        if self._order.kind == "geojson":
            self._write_polygons(self.paths[OBJECTS], objects)

    def _window(self, rows: slice) -> Window:
        return Window.between(rows.start, 0, rows.stop, self._scene.shape[1])
