"""The steps that a picture, a map and each slice of a stack all take.

They are labelled, corrected and cleaned, and their objects are numbered and measured. Only where
the labels wait differs: a map's lie in its GeoTIFF, so that it need not fit in memory.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from operator import call
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jcseg_jax.data.conversion import in_trained_order
from jcseg_jax.data.no_data import with_missing
from jcseg_jax.data.rasters.decoding import pixel_size_of
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import LARGE_MAP, Scene
from jcseg_jax.data.rasters.parts import Part, is_part
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.export import geotiff
from jcseg_jax.export.order import Order
from jcseg_jax.export.records import Role
from jcseg_jax.export.tables import Tables, intensities, mean_names, tables_of
from jcseg_jax.model.large_map import OVERVIEW_CELLS, LargeMap
from jcseg_jax.model.pixel_scorer import workers_for
from jcseg_jax.model.segmenter import Labelled
from jcseg_jax.objects.cleaning import cleaned, cleaned_rows
from jcseg_jax.objects.numbering import Numbering, Rows
from jcseg_jax.runtime.extras import install_line
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.atomic import drafting


class Result(NamedTuple):
    slice: int | None
    image: Rendering | LargeMap
    labels: np.ndarray  # of the image's overview, which is all of it unless it is a large map
    levels: Rows  # the labels' probabilities from 0 to 255, if the order needs them
    objects: Numbering | None
    tables: Tables | None


class Labeller:
    """Of one input, which is a `stack`, a `scene` whose labels get its place, or a picture."""

    def __init__(self, order: Order, source: Path) -> None:
        self.source, self._order = source, order
        self._corrections = order.corrections_of(source)
        self._is_map = header_of(Part.of(source).file).is_map
        self.stack = None if is_part(source) else order.model.inputs.stack_in(source)
        has_place = self._is_map and order.format in ("png", "geojson") and not self.stack
        self.scene = scene = order.model.inputs.scene_in(source) if has_place else None
        if has_place and not scene:
            advice = install_line("geo")
            log.warning(f"{source}: is a map, and its labels will have no place. {advice}")
        self.is_large = bool(self.stack or (scene and math.prod(scene.shape) > LARGE_MAP))

    def results(self, drafts: dict[Role, Path]) -> Iterator[Result]:
        """One for each slice. A map's rasters are written to their drafts on the way."""
        self._drafts = drafts
        inputs, path = self._order.model.inputs, self.source
        if self.stack:
            slices, count = enumerate(inputs.images(path)), len(self.stack)
            jobs = (partial(self._result, *pair, index) for index, pair in slices)
            yield from track(map_in_threads(call, jobs, workers_for(count)), path.name, count)
        elif self.scene:
            yield self._result(*next(inputs.images(path)))
        else:
            yield self._result(raster := inputs.open(path), inputs.prepare(raster, str(path)))

    def _result(
        self, stored: Raster | Scene, image: Rendering | LargeMap, index: int | None = None
    ) -> Result:
        order, objects, tables = self._order, None, None
        parts = order.model.label(image, order.calibration, order.needs_confidence)
        parts = (self._corrections.applied(part, image.shape, index) for part in parts)
        drawn = self._corrections.drawn(image.shape, index)
        with ExitStack() as scratch:
            if self.scene:
                labels, levels, overview = self._into_map(parts, image, drawn, scratch)
            else:
                whole = Labelled.joined(parts)
                overview = cleaned(whole.labels, order.finder.min_area, drawn)
                labels, levels = overview.__getitem__, np.asarray(whole.levels).__getitem__
            if order.numbers_objects:
                windows = self._corrections.drawn_windows
                objects = order.finder.objects(labels, image.shape, drawn=drawn, windows=windows)
            if objects and self.scene:
                draft = self._drafts[Role.OBJECTS]
                geotiff.write_rows(draft, self.scene, objects, name="object", kind=np.int32)
            if objects and order.measure:
                tables = self._measured(stored, labels, levels, objects, image.unlike)
        return Result(index, image, overview, levels, objects, tables)

    def _into_map(
        self,
        parts: Iterator[Labelled],
        image: Rendering | LargeMap,
        drawn: Rows | None,
        scratch: ExitStack,
    ) -> tuple[Rows, Rows, np.ndarray]:
        """The labels and their levels as they were written, and the labels' overview."""
        scene, legend, drafts = self.scene, self._order.shown, self._drafts
        if not scene or image.shape != scene.shape:
            raise InputError(f"{self.source}: is stored turned, unlike a map. Export it again.")
        mask, min_area = drafts[Role.MASK], self._order.finder.min_area
        # Parts cross the windows, so all labels must be there before any is cleaned.
        raw = scratch.enter_context(drafting(mask)) if min_area else mask
        sure = drafts.get(Role.CONFIDENCE) or scratch.enter_context(drafting(mask))
        with ExitStack() as files:
            add_labels = files.enter_context(geotiff.writing(raw, scene, legend))
            if self._order.needs_confidence:
                add_levels = files.enter_context(geotiff.writing(sure, scene))
            for window, labels, levels in parts:
                add_labels(window, labels)
                if levels is not None:
                    add_levels(window, levels.clip(1) * (labels >= 0))
        if min_area:
            clean = cleaned_rows(
                partial(geotiff.read, raw, legend), scene.shape, min_area, drawn=drawn
            )
            geotiff.write_rows(mask, scene, clean, legend=legend)
        if Role.CATEGORIES in drafts:
            drafts[Role.CATEGORIES].write_bytes(geotiff.category_names(legend))
        cells = OVERVIEW_CELLS if isinstance(image, LargeMap) else math.inf
        written = partial(geotiff.read, mask, legend)
        return written, partial(geotiff.read, sure, None), written(Window.whole(scene.shape, cells))

    def _measured(
        self, stored: Raster | Scene, labels: Rows, levels: Rows, objects: Numbering, unlike: str
    ) -> Tables:
        reading = self._order.model.inputs.reading

        def values(rows: slice) -> np.ndarray:
            part = with_missing(stored.read(Window.of((rows, slice(0, objects.shape[1])))), reading)
            bands = intensities(part)[..., in_trained_order(part, reading)]
            return np.dstack([levels(rows) / 255, bands])

        size = pixel_size_of(self.source) if self._is_map else stored.pixel_size or PixelSize()
        size = size.overridden(self._order.size)
        names = ["confidence", *mean_names(values(slice(0, 1)).shape[2] - 1)]
        tables = tables_of(labels, objects, self._order.shown.names, size, values, names, unlike)
        listed = {name: column[self._order.shown.listed] for name, column in tables.classes.items()}
        return tables._replace(classes=listed)
