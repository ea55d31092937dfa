"""The results for a map that does not fit in memory."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.evaluation import pictures
from jcseg_jax.export.destinations import MASK, OVERLAYS
from jcseg_jax.export.writers.map import MapWriter
from jcseg_jax.model.large_map import OVERVIEW_CELLS
from jcseg_jax.model.segmenter import Labelled
from jcseg_jax.objects.cleaning import cleaned_rows
from jcseg_jax.objects.numbering import BAND_PIXELS, Rows, bands_of
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.atomic import drafting


class LargeMapWriter(MapWriter):
    is_large = True

    def _write(self) -> str:
        order, image = self._order, self._model.inputs.prepare_map(self._scene)
        overview = Window.whole(image.shape, OVERVIEW_CELLS)
        rgb, small = image.overview.rgb, np.empty(overview.shape, np.int16)
        parts = self._model.label(image, order.calibration_name, bool(order.temperature))
        parts = map(self._corrected, parts)
        with ExitStack() as stack:
            levels = None
            if order.finder.min_area or order.measure:
                parts, levels = self._cleaned(parts, stack)
            self._write_map(self._sampled(part, overview, small) for part in parts)
            if OVERLAYS in self.names:
                legend = self._legend
                overlay = pictures.small_overlay(rgb, small, legend.rgb, legend.background)
                self._write_picture(OVERLAYS, overlay)
            if order.numbers_objects:
                self._count(levels, image.unlike)
        return image.unlike

    def _corrected(self, part: Labelled) -> Labelled:
        self._corrections.apply(part, self._scene.shape)
        return part

    def _cleaned(
        self, parts: Iterator[Labelled], stack: ExitStack
    ) -> tuple[Iterator[Labelled], Rows | None]:
        """And the levels. Parts cross the strips, so these wait in scratch files."""
        mask = self._order.root / self.names[MASK]
        raw, sure = (stack.enter_context(drafting(mask)) for _ in range(2))
        self._write_rasters(parts, raw, sure if self._order.temperature else None)
        levels, shape = self._rows(sure) if self._order.temperature else None, self._scene.shape
        labels = cleaned_rows(self._labels(raw), shape, self._order.finder.min_area)
        bands = bands_of(shape, BAND_PIXELS)
        return (Labelled(self._window(r), labels(r), levels and levels(r)) for r in bands), levels

    def _sampled(self, part: Labelled, overview: Window, small: np.ndarray) -> Labelled:
        (top, left, *_), (rows, columns) = part.window, overview.centres(self._scene.shape)
        down = slice(*np.searchsorted(rows, [top, part.window.bottom]))
        across = slice(*np.searchsorted(columns, [left, part.window.right]))
        small[down, across] = part.labels[np.ix_(rows[down] - top, columns[across] - left)]
        return part

    def _count(self, levels: Rows | None, unlike: str) -> None:
        log.info(f"{self.source.name}: finding the objects.")
        labels = self._labels(self._drafts[MASK])
        objects = self._order.finder.objects(labels, self._scene.shape)
        self._write_numbers(objects)
        if levels and self._order.measure:
            raster = lambda rows: self._scene.read(self._window(rows))  # noqa: E731
            self._write_tables([(None, self._measured(objects, labels, levels, raster, unlike))])

    def _rows(self, path: Path) -> Rows:
        stored = Scene(path)
        return lambda rows: stored.read(self._window(rows)).values[..., 0]

    def _labels(self, path: Path) -> Rows:
        read = self._rows(path)
        return lambda rows: self._legend.labels(read(rows))
