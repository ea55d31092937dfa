"""The steps that a picture, a map, a slice and a volume all take.

They are labelled, corrected and cleaned, and their objects are numbered and measured. Only where
the labels wait differs: a map's lie in its GeoTIFF and a volume's are compressed, so that neither
need fit in memory.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from operator import call
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.data.conversion import in_trained_order
from jcseg_jax.data.no_data import with_missing
from jcseg_jax.data.rasters.decoding import pixel_size_of
from jcseg_jax.data.rasters.depth import announce_voxel, voxel_size
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import LARGE_MAP, Scene
from jcseg_jax.data.rasters.parts import Part, is_part
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rasters.stack_files import separate_planes
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.export import geotiff
from jcseg_jax.export.order import Order
from jcseg_jax.export.records import Role
from jcseg_jax.export.tables import Tables, intensities, mean_names, tables_of, with_column
from jcseg_jax.model.inputs import usual_mark
from jcseg_jax.model.large_map import OVERVIEW_CELLS, LargeMap
from jcseg_jax.model.pixel_scorer import workers_for
from jcseg_jax.model.segmenter import Labelled
from jcseg_jax.objects.blocks import Packed, Rows
from jcseg_jax.objects.cleaning import cleaned, cleaned_rows
from jcseg_jax.objects.numbering import Numbering
from jcseg_jax.runtime.extras import install_line
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.atomic import drafting, scratch_file


class Result(NamedTuple):
    slice: int | None
    image: Rendering | LargeMap
    labels: np.ndarray  # of the image's overview, which is all of it unless it is a large map
    levels: Rows  # the labels' probabilities from 0 to 255, if the order needs them
    objects: Numbering | None
    tables: Tables | None
    z: int | None = None  # its place in a volume, whose objects it has. The last has its tables.

    def numbers(self) -> np.ndarray:
        """Of the objects in this image or slice."""
        assert self.objects
        return self.objects() if self.z is None else self.objects(slice(self.z, self.z + 1))[0]


class Labeller:
    """Of one input, which is a `stack`, a `scene` whose labels get its place, or a picture."""

    def __init__(self, order: Order, source: Path) -> None:
        self.source, self._order = source, order
        self._corrections = order.corrections_of(source)
        self._is_map = (header := header_of(Part.of(source).file)).is_scene
        is_plane = is_part(source) or separate_planes([source], order.corrections)
        self.stack = None if is_plane else order.model.inputs.stack_in(source)
        self._volumes = order.volumes_in(self.stack, source) if self.stack else None
        has_place = self._is_map and order.format in ("png", "geojson") and not self.stack
        self._level = source  # of a slide: that which was painted, or which suits the model
        if has_place and header.is_slide:
            painted = Part.of(source)._replace(downsample=self._corrections.downsample)
            self._level = order.model.inputs.at_level(
                painted.path if painted.downsample else source
            )
        self.scene = scene = order.model.inputs.scene_in(self._level) if has_place else None
        if has_place and not scene:
            advice = install_line("geo")
            log.warning(
                f"{source}: is a map or a slide, and its labels will have no place. {advice}"
            )
        self.is_large = bool(self.stack or (scene and math.prod(scene.shape) > LARGE_MAP))

    def results(self, drafts: dict[Role, Path]) -> Iterator[Result]:
        """One for each slice. A map's rasters are written to their drafts on the way."""
        self._drafts = drafts
        inputs, path = self._order.model.inputs, self._level
        if self.stack:
            slices, count = enumerate(inputs.prepare_slices(self.stack, str(path))), len(self.stack)
            step: Any = self._result if self._volumes is None else self._slice
            jobs = (partial(step, *pair, index) for index, pair in slices)
            done = track(map_in_threads(call, jobs, workers_for(count)), path.name, count)
            yield from done if self._volumes is None else self._in_volumes(done, self._volumes)
        elif self.scene:
            yield self._result(*next(inputs.images(path)))
        else:
            yield self._result(raster := inputs.open(path), inputs.prepare(raster, str(path)))

    def _result(
        self, stored: Raster | Scene, image: Rendering | LargeMap, index: int | None = None
    ) -> Result:
        order, objects, tables, parts = self._order, None, None, self._parts(image, index)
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
                size = pixel_size_of(self._level) if self._is_map else stored.pixel_size
                size = (size or PixelSize()).overridden(Part.of(self._level).pixel_size(order.size))

                def bands(rows: slice) -> np.ndarray:
                    return self._bands(stored.read(Window.of((rows, slice(0, image.shape[1])))))

                tables = self._measured(bands, labels, levels, objects, size, image.unlike)
        return Result(index, image, overview, levels, objects, tables)

    def _parts(self, image: Rendering | LargeMap, index: int | None) -> Iterator[Labelled]:
        parts = self._order.model.label(
            image, self._order.calibration, self._order.needs_confidence
        )
        return (self._corrections.applied(part, image.shape, index) for part in parts)

    def _slice(self, _: Raster, image: Rendering, index: int) -> tuple[Rendering, Labelled]:
        return image, Labelled.joined(self._parts(image, index))

    def _in_volumes(
        self, slices: Iterator[tuple[Rendering, Labelled]], volumes: np.ndarray
    ) -> Iterator[Result]:
        """Each slice's result follows once its volume is whole. Volumes may take turns."""
        places = [divmod(at, volumes.shape[1]) for at in np.argsort(volumes, axis=None).tolist()]
        packed, finished = dict[int, tuple[Packed, Packed]](), dict[int, Any]()
        marks, last, due = list[str](), volumes.shape[1] - 1, 0
        with scratch_file(self._drafts[Role.MASK].parent) as file:
            for index, (image, whole) in enumerate(slices):
                (frame, z), shape = places[index], (last + 1, *image.shape)
                if not z:  # Probabilities hardly compress, so they wait on disk.
                    packed[frame] = Packed(shape, np.int16), Packed(shape, np.uint8, file=file)
                for volume, plane in zip(packed[frame], whole[1:], strict=True):
                    if plane is not None:
                        volume[z : z + 1] = plane[None]
                marks.append(image.unlike)
                if index <= volumes.size // 2:  # Only the middle slice gets an overlay.
                    shown = image
                if z == last:
                    finished[frame] = self._volume(volumes, frame, *packed.pop(frame), marks)
                while due <= index and places[due][0] in finished:
                    frame, z = places[due]
                    labels, levels, objects, tables = finished[frame]
                    at, image = slice(z, z + 1), replace(shown, unlike=marks[due])
                    tables = finished.pop(frame)[-1] if z == last else None
                    yield Result(
                        due, image, labels(at)[0], levels[at][0].__getitem__, objects, tables, z
                    )
                    due += 1

    def _volume(
        self, volumes: np.ndarray, frame: int, raw: Packed, levels: Packed, marks: list[str]
    ) -> tuple[Rows, Packed, Numbering | None, Tables | None]:
        order, stack, indices = self._order, self.stack, volumes[frame].tolist()
        assert stack
        size = voxel_size(stack, indices[0], order.size)
        finder = order.finder.in_volume(size.voxel)
        drawn = self._corrections.drawn_through((raw.shape[1], raw.shape[2]), indices)
        labels = finder.cleaned(raw.__getitem__, raw.shape, drawn)
        objects = finder.objects(labels, raw.shape, drawn=drawn) if order.numbers_objects else None
        if not (objects and order.measure):
            return labels, levels, objects, None
        if not frame:
            announce_voxel(self.source, size, order.size)

        def bands(slab: slice) -> np.ndarray:
            return np.array([self._bands(stack.read(index)) for index in indices[slab]])

        unlike = usual_mark(marks, volumes[[frame]])
        tables = self._measured(bands, labels, levels.__getitem__, objects, size, unlike)
        if len(volumes) > 1:
            tables = Tables(*(with_column(table, "frame", frame) for table in tables))
        return labels, levels, objects, tables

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

    def _bands(self, stored: Raster) -> np.ndarray:
        stored = with_missing(stored, reading := self._order.model.inputs.reading)
        return intensities(stored)[..., in_trained_order(stored, reading)]

    def _measured(
        self,
        bands: Rows,
        labels: Rows,
        levels: Rows,
        objects: Numbering,
        size: PixelSize,
        unlike: str,
    ) -> Tables:
        def values(rows: slice) -> np.ndarray:
            return np.concatenate([levels(rows)[..., None] / 255, bands(rows)], axis=-1)

        names = ["confidence", *mean_names(values(slice(0, 1)).shape[-1] - 1)]
        tables = tables_of(labels, objects, self._order.shown.names, size, values, names, unlike)
        listed = {name: column[self._order.shown.listed] for name, column in tables.classes.items()}
        return tables._replace(classes=listed)
