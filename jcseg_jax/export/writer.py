"""One input's files: their names, and what each holds of its results."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image

from jcseg_jax.data.classes import background_of
from jcseg_jax.data.masks.writing import mask_name, mask_picture
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.video import Video
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation.pictures import small_overlay, with_numbers
from jcseg_jax.export.coco import coco_image
from jcseg_jax.export.labelling import Labeller, Result
from jcseg_jax.export.order import Order
from jcseg_jax.export.records import SHARES, Role
from jcseg_jax.export.stacks import filming, stacking
from jcseg_jax.model.inputs import usual_mark
from jcseg_jax.model.large_map import LargeMap
from jcseg_jax.store.checksums import digest

_SUFFIXES = {"labelme": ".json", "geojson": ".geojson", "yolo": ".txt"}


class Writer:
    """`names` are those of its files in the output folder. Making it decodes no pixels."""

    def __init__(self, order: Order, source: Path, stem: PurePosixPath) -> None:
        self.source, self._order, self._legend = source, order, order.shown
        self.labeller = labeller = Labeller(order, source)
        self._stack, self._scene = labeller.stack, labeller.scene
        if self._stack and order.format not in ("png", "masks"):
            raise InputError(f"{source}: is a stack, which --format {order.format} cannot hold.")
        self.names = self._names(stem)

    def write(self, drafts: dict[Role, Path]) -> str:
        """Fills a draft for each role. Returns how the image is unlike the training images."""
        tables, marks = [], []
        # A map's other pictures are GeoTIFFs, which the labeller writes.
        others = () if self._scene else (Role.MASK, Role.CONFIDENCE, Role.OBJECTS)
        pictured = [role for role in drafts if role in (Role.OVERLAYS, *others)]
        with ExitStack() as files:
            sinks = {role: self._sink(role, drafts[role], files) for role in pictured}
            for result in self.labeller.results(drafts):
                for role, add in sinks.items():
                    if picture := self._picture(role, result):
                        add(picture)
                if self._order.format not in ("png", "masks"):
                    self._write_shapes(result, drafts)
                if result.tables:
                    tables.append((result.slice if result.z is None else None, *result.tables))
                marks.append(result.image.unlike)
        if tables:
            drafts[Role.TABLES].write_bytes(_as_json(tables))
        if not self._stack:
            return marks[0]
        return usual_mark(marks, self._order.model.inputs.volumes_in(self._stack))

    def _names(self, stem: PurePosixPath) -> dict[Role, str]:
        order, suffix = self._order, ".tif" if self._scene else ".png"
        suffix = self._stack.suffix if self._stack else suffix
        mask, has_mask = f"{stem}{suffix}", order.format in ("png", "masks")
        if order.style:
            kind = suffix if self._stack else None
            mask = str(stem.with_name(mask_name(stem.name, order.style, kind)))
        overlay = f"overlays/{stem}.{'mp4' if isinstance(self._stack, Video) else 'png'}"
        names = {
            Role.MASK: (has_mask or bool(self._scene)) and mask,
            Role.SHAPES: order.format in _SUFFIXES and f"{stem}{_SUFFIXES[order.format]}",
            Role.COCO: order.format == "coco" and f"{SHARES}/{digest(stem, 'coco')}",
            Role.OVERLAYS: (has_mask or order.measure) and overlay,
            Role.CONFIDENCE: order.confidence and f"confidence/{stem}{suffix}",
            Role.OBJECTS: order.numbers_objects and f"objects/{stem}{suffix}",
            Role.TABLES: order.measure and f"{SHARES}/{digest(stem, 'tables')}",
        }
        return {role: name for role, name in names.items() if name}

    def _sink(self, role: Role, draft: Path, files: ExitStack) -> Callable[[Image.Image], None]:
        """Takes the one picture of a role, or that of each slice."""
        stack = self._stack
        if role == Role.OVERLAYS and isinstance(stack, Video):
            return files.enter_context(filming(draft, stack))
        if role != Role.OVERLAYS and stack:
            colours = self._slice_values[1] if role == Role.MASK else None
            return files.enter_context(stacking(draft, stack, colours, role != Role.CONFIDENCE))
        kind = Image.registered_extensions()[PurePosixPath(self.names[role]).suffix.lower()]
        # GIF's optimiser would renumber the palette.
        return lambda picture: picture.save(draft, kind, compress_level=3, optimize=False)

    def _picture(self, role: Role, result: Result) -> Image.Image | None:
        legend, style, stack = self._legend, self._order.style, self._stack
        image, labels, objects = result.image, result.labels, result.objects
        if role == Role.OVERLAYS:
            if stack and not isinstance(stack, Video) and result.slice != len(stack) // 2:
                return None
            overlay = small_overlay(image.overview.rgb, labels, legend.rgb, legend.background)
            is_whole = not isinstance(image, LargeMap)
            return with_numbers(overlay, result.numbers()) if objects and is_whole else overlay
        if role == Role.CONFIDENCE:
            return Image.fromarray(result.levels(slice(None)))
        if role == Role.OBJECTS and objects:
            is_few = objects.count <= np.iinfo(np.uint16).max
            if not (is_few or stack):
                raise InputError(
                    f"{self.source}: has {objects.count:,} objects, and a picture can number "
                    "65,535. Drop the specks with --min-area, or the painter's “Smallest object”."
                )
            return Image.fromarray(result.numbers().astype(np.uint16 if is_few else np.int32))
        if stack:
            return Image.fromarray(self._slice_values[0][labels])
        if style:
            # Training ignores a mask wherever its image has no data.
            labels = labels if style.void else labels.clip(0)
            return mask_picture(labels, style, self._split(result))
        return legend.picture(labels)

    @cached_property
    def _slice_values(self) -> tuple[np.ndarray, np.ndarray | None]:
        """What all slices hold for each class and last for no-data, and those values' colours."""
        if not (style := self._order.style):
            return self._legend.table, self._legend.palette
        labels = np.array([[*range(len(self._legend.names)), -1 if style.void else 0]])
        (table,) = np.asarray(mask_picture(labels, style.changed(instances=False)))
        if table.ndim > 1:
            raise InputError(f"{self.source}: a stack of colours is not written. Use --format png.")
        return table, None if style.palette is None else np.array(style.palette)

    def _split(self, result: Result) -> np.ndarray | None:
        """The objects' numbers, where they are not simply the connected parts."""
        return result.objects() if result.objects and self._order.finder.splitting else None

    def _write_shapes(self, result: Result, drafts: dict[Role, Path]) -> None:
        kind, classes, objects = self._order.format, self._legend.names, result.objects
        if kind == "coco":
            _, *share = coco_image(self.source.name, result.labels, self._split(result))
            drafts[Role.COCO].write_bytes(_as_json(share))
        elif kind == "geojson":
            from jcseg_jax.export.geojson import write_polygons  # It needs the extra.

            raster = drafts[Role.OBJECTS if objects else Role.MASK] if self._scene else None
            values = raster or (objects() if objects else result.labels)
            with drafts[Role.SHAPES].open("wb") as file:
                kinds = objects.classes if objects else None
                are_split = bool(self._order.finder.splitting)
                write_polygons(file, values, classes, kinds, self._legend.rgb, are_split)
        else:
            drafts[Role.SHAPES].write_bytes(self._outlined(result))

    def _outlined(self, result: Result) -> bytes:
        from jcseg_jax.export.annotations import labelme_file, yolo_file  # Slow to import.

        classes, numbers = self._legend.names, self._split(result)
        labels = np.where(result.labels < 0, background_of(classes), result.labels)
        if self._order.format == "yolo":
            return yolo_file(labels, classes, numbers)
        rgb, file = result.image.overview.rgb, Part.of(self.source).file
        return _as_json(labelme_file(labels, classes, rgb, file, self._order.root, numbers))


def _as_json(content: object) -> bytes:
    """In ASCII, since some tools read it in the system's code page."""
    return json.dumps(content, default=np.ndarray.tolist).encode()
