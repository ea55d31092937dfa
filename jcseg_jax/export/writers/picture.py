"""The results for an ordinary picture."""

import json
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from jcseg_jax.data.classes import background_of
from jcseg_jax.data.conversion import in_trained_order
from jcseg_jax.data.masks.writing import mask_name, mask_picture
from jcseg_jax.data.no_data import with_missing
from jcseg_jax.data.rasters.decoding import pixel_size_of
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation import pictures
from jcseg_jax.export.coco import coco_image
from jcseg_jax.export.destinations import (
    COCO,
    CONFIDENCE,
    MASK,
    OBJECTS,
    OVERLAYS,
    SHAPES,
    SHARES,
    TABLES,
)
from jcseg_jax.export.geojson import write_polygons
from jcseg_jax.export.legend import Legend
from jcseg_jax.export.tables import Tables, intensities, mean_names, tables_of
from jcseg_jax.export.writers.order import Order
from jcseg_jax.model.segmenter import Labelled
from jcseg_jax.objects.cleaning import cleaned
from jcseg_jax.objects.numbering import Numbering, Rows
from jcseg_jax.store.checksums import digest
from jcseg_jax.store.outputs import OutputFolder

_SUFFIXES = {"png": ".png", "labelme": ".json", "geojson": ".geojson", "yolo": ".txt"}


class Result(NamedTuple):
    rgb: np.ndarray
    labels: np.ndarray
    levels: np.ndarray | None  # the labels' probabilities, from 0 to 255
    objects: Numbering | None
    tables: list[Tables]
    unlike: str

    def overlay(self, legend: Legend) -> Image.Image:
        overlay = pictures.small_overlay(self.rgb, self.labels, legend.rgb, legend.background)
        return pictures.with_numbers(overlay, self.objects()) if self.objects else overlay


class Writer:
    """`names` are those of its files in the output folder, by their roles."""

    is_large = False

    def __init__(self, order: Order, source: Path, stem: PurePosixPath) -> None:
        self._order, self._legend = order, order.legend
        # A size without a unit of length only scales the tables.
        size = order.pixel_size if order.pixel_size and order.pixel_size.metres else None
        self._model = order.model.given(insist=order.insist, pixel_size=size)
        self.source = source
        self.names = self._names(stem)
        if order.measure:
            self.names[TABLES] = f"{SHARES}/{digest(stem, TABLES)}"
        self._corrections, self._drafts = order.corrections_of(source), dict[str, Path]()

    def write(self, drafts: dict[str, Path]) -> str:
        """Fills a draft for each role. Returns how the image is unlike the training images."""
        self._drafts = drafts
        return self._write()

    def add_side_files(self, folder: OutputFolder) -> None:
        """Adds the names that follow from the mask's."""

    def _write(self) -> str:
        raster = self._model.inputs.open(self.source)
        result = self._result(raster, self._model.inputs.prepare(raster, str(self.source)))
        self._write_labels(result)
        if OVERLAYS in self.names:
            self._write_picture(OVERLAYS, result.overlay(self._legend))
        if result.objects:
            self._write_numbers(result.objects)
        self._write_tables((None, tables) for tables in result.tables)
        return result.unlike

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        kind, style = self._order.kind, self._order.style
        if style:
            names = {MASK: str(stem.with_name(mask_name(stem.name, style)))}
        elif kind == "coco":
            names = {COCO: f"{SHARES}/{digest(stem, COCO)}"}
        else:
            names = {MASK if kind == "png" else SHAPES: f"{stem}{_SUFFIXES[kind]}"}
        places = [OVERLAYS] * (kind in ("png", "masks") or self._order.measure)
        places += [CONFIDENCE] * self._order.confidence + [OBJECTS] * self._order.numbers_objects
        return names | {place: f"{place}/{stem}.png" for place in places}

    @cached_property
    def _pixel_size(self) -> PixelSize:
        own, given = pixel_size_of(self.source), self._order.pixel_size
        return given._replace(ground=own.ground) if given else own

    def _result(self, raster: Raster, image: Rendering, index: int | None = None) -> Result:
        """`index` is that of a slice."""
        name, needs_confidence = self._order.calibration_name, bool(self._order.temperature)
        _, labels, levels = whole = Labelled.joined(
            self._model.label(image, name, needs_confidence)
        )
        self._corrections.apply(whole, labels.shape, index)
        labels = cleaned(labels, self._order.finder.min_area)
        if not self._order.numbers_objects:
            return Result(image.rgb, labels, levels, None, [], image.unlike)
        objects, tables = self._order.finder.objects(labels.__getitem__, labels.shape), []
        if levels is not None and self._order.measure:
            readers = labels.__getitem__, levels.__getitem__, lambda r: raster.crop((r, np.s_[:]))
            tables.append(self._measured(objects, *readers, image.unlike))
        return Result(image.rgb, labels, levels, objects, tables, image.unlike)

    def _measured(
        self, objects: Numbering, labels: Rows, levels: Rows, raster: Any, unlike: str
    ) -> Tables:
        """`raster` gives that of some rows."""

        def values(rows: slice) -> np.ndarray:
            part = with_missing(raster(rows), self._model.inputs.reading)
            bands = in_trained_order(part, self._model.inputs.reading)
            return np.dstack([levels(rows) / 255, intensities(part)[..., bands]])

        names = ["confidence", *mean_names(values(slice(0, 1)).shape[2] - 1)]
        size = self._pixel_size
        if not (self._order.pixel_size or size.ground):  # Each OME position has its own.
            size = raster(slice(0, 1)).pixel_size or PixelSize()
        found = tables_of(labels, objects, self._legend.names, size, values, names, unlike)
        listed = {name: column[self._legend.listed] for name, column in found.classes.items()}
        return found._replace(classes=listed)

    def _write_tables(self, slices: Iterable[tuple[int | None, Tables]]) -> None:
        if TABLES in self.names:
            content = [(index, *tables) for index, tables in slices]
            self._drafts[TABLES].write_bytes(_json_content(content))

    def _split(self, result: Result) -> np.ndarray | None:
        """The objects' numbers, where they are not simply the connected parts."""
        return result.objects() if result.objects and self._order.finder.splitting else None

    def _write_labels(self, result: Result) -> None:
        kind, style = self._order.kind, self._order.style
        labels, numbers = result.labels, self._split(result)
        if kind == "geojson":
            self._write_polygons(result.objects() if result.objects else labels, result.objects)
        elif kind == "coco":
            _, *share = coco_image(self.source.name, labels, numbers)
            self._drafts[COCO].write_bytes(_json_content(share))
        elif kind in ("labelme", "yolo"):
            labels = np.where(labels < 0, background_of(self._legend.names), labels)
            self._drafts[SHAPES].write_bytes(self._outlined(labels, numbers, result.rgb))
        elif style:
            # Training ignores a mask wherever its image has no data.
            labels = labels if style.void else labels.clip(0)
            self._write_picture(MASK, mask_picture(labels, style, numbers))
        else:
            self._write_picture(MASK, self._legend.picture(labels))
        if result.levels is not None and CONFIDENCE in self.names:
            self._write_picture(CONFIDENCE, Image.fromarray(result.levels))

    def _outlined(self, labels: np.ndarray, numbers: np.ndarray | None, rgb: np.ndarray) -> bytes:
        from jcseg_jax.export.labelme import labelme_file  # Slow to import.
        from jcseg_jax.export.yolo import yolo_file

        classes, file = self._legend.names, Part.of(self.source).file
        if self._order.kind == "yolo":
            return yolo_file(labels, classes, numbers)
        return _json_content(labelme_file(labels, classes, rgb, file, self._order.root, numbers))

    def _write_polygons(self, values: np.ndarray | Path, objects: Numbering | None = None) -> None:
        """The values are labels, or the numbers of `objects`."""
        with self._drafts[SHAPES].open("wb") as file:
            write_polygons(file, values, self._legend.names, objects.classes if objects else None)

    def _write_numbers(self, objects: Numbering) -> None:
        self._write_picture(OBJECTS, Image.fromarray(self._in_16_bits(objects)))

    def _in_16_bits(self, objects: Numbering) -> np.ndarray:
        if objects.count > np.iinfo(np.uint16).max:
            raise InputError(
                f"{self.source}: has {objects.count:,} objects, and a picture can number 65,535. "
                "Drop the specks with --min-area."
            )
        return objects().astype(np.uint16)

    def _write_picture(self, role: str, picture: Image.Image) -> None:
        kind = Image.registered_extensions()[PurePosixPath(self.names[role]).suffix.lower()]
        # GIF's optimiser would renumber the palette.
        picture.save(self._drafts[role], kind, compress_level=3, optimize=False)


def _json_content(content: object) -> bytes:
    """In ASCII, since some tools read it in the system's code page."""
    return json.dumps(content, default=np.ndarray.tolist).encode()
