"""The results for a map that does not fit in memory."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image

from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.data.images import render, warn, with_one_scale
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.evaluation import pictures
from jcseg_jax.export.destinations import CONFIDENCE, OVERLAYS
from jcseg_jax.export.writers.map import MapWriter
from jcseg_jax.export.writers.order import LABELS, LEVELS, RASTER, Written
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.windows import Labelled, label_scene
from jcseg_jax.objects.cleaning import cleaned_rows
from jcseg_jax.objects.numbering import BAND_PIXELS, Rows, bands_of
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.atomic import draft_beside

_OVERVIEW_CELLS = 2_000_000


class LargeMapWriter(MapWriter):
    is_large = True

    def write(self) -> Written:
        model, order, scene, name = self._model, self._order, self._scene, str(self.source)
        overview = Window.whole(scene.shape, _OVERVIEW_CELLS)
        sample = scene.read(overview)
        reading = with_one_scale(sample, name, model._reading)
        rgb, small = render(sample, name, reading, warn).rgb, np.empty(overview.shape, np.int16)
        assert isinstance(model._scorer, PixelScorer)
        parts = label_scene(model._scorer, scene, reading, order.calibration, order.temperature)
        with ExitStack() as stack:
            levels = None
            if order.finder.min_area or order.measure:
                parts, levels = self._cleaned(parts, stack)
            with self._drafts() as drafts:
                self._write_rasters((self._sampled(one, overview, small) for one in parts), *drafts)
            self._write_companions()
            self._write_pictures(rgb, small)
            return self._count(levels) if order.numbers_objects else Written()

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        names = super()._names(stem)
        if math.prod(self._scene.shape) <= MAX_PIXELS:
            return names
        too_large = [CONFIDENCE] + [LABELS] * (self._order.kind == "png")
        return {role: name for role, name in names.items() if role not in too_large}

    def _cleaned(
        self, parts: Iterator[Labelled], stack: ExitStack
    ) -> tuple[Iterator[Labelled], Rows | None]:
        """And the levels. Parts cross the strips, so these wait in scratch files."""
        self.paths[RASTER].parent.mkdir(parents=True, exist_ok=True)
        raw, sure = (draft_beside(self.paths[RASTER]) for _ in range(2))
        for path in (raw, sure):
            stack.callback(path.unlink, missing_ok=True)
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

    def _write_pictures(self, rgb: np.ndarray, small: np.ndarray) -> None:
        if OVERLAYS in self.paths:
            self._write_picture(OVERLAYS, pictures.small_overlay(rgb, small))
        if self._order.kind == "png" and LABELS in self.paths:
            stored = Scene(self.paths[RASTER]).read().values[..., 0]
            self._write_picture(LABELS, pictures.label_image(stored, len(self._model.classes)))
        if CONFIDENCE in self.paths:
            levels = Scene(self.paths[LEVELS]).read().values[..., 0]
            self._write_picture(CONFIDENCE, Image.fromarray(levels))

    def _count(self, levels: Rows | None) -> Written:
        log.info(f"{self.source.name}: finding the objects.")
        labels = self._labels(self.paths[RASTER])
        objects = self._order.finder.objects(labels, self._scene.shape)
        self._write_numbers(objects)
        if not (levels and self._order.measure):
            return Written()
        raster = lambda rows: self._scene.read(self._window(rows))  # noqa: E731
        return Written([self._measured(objects, labels, levels, raster)])

    def _rows(self, path: Path) -> Rows:
        stored = Scene(path)
        return lambda rows: stored.read(self._window(rows)).values[..., 0]

    def _labels(self, path: Path) -> Rows:
        read, count = self._rows(path), len(self._model.classes)
        return lambda rows: np.where((own := read(rows)) < count, own, np.int16(-1))
