"""One input's results: a class for each of pictures, maps, large maps and stacks."""

import io
import json
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.calibration.upsampling import ScoreSink
from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.data.classes import background_of
from jcseg_jax.data.colours import palette
from jcseg_jax.data.files import PICTURES_MARK
from jcseg_jax.data.images import render, warn, with_one_scale
from jcseg_jax.data.masks.writing import MaskStyle, mask_name, mask_picture
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import LARGE_MAP, Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.video import Video
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation import pictures
from jcseg_jax.export import geotiff
from jcseg_jax.export.coco import CocoImage, coco_image
from jcseg_jax.export.destinations import CONFIDENCE, OVERLAYS
from jcseg_jax.export.geojson import write_polygons
from jcseg_jax.export.labelme import labelme_file
from jcseg_jax.export.stacks import filming, write_stack
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.model.windows import Labelled, as_levels, label_scene
from jcseg_jax.runtime.extras import has, install_line
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.atomic import scratch_file
from jcseg_jax.store.outputs import OutputFolder

# With OVERLAYS and CONFIDENCE, the roles of a writer's paths.
LABELS, RASTER, _LEVELS = "labels", "raster", "levels"
_SUFFIXES = {"png": ".png", "labelme": ".json", "geojson": ".geojson"}
_OVERVIEW_CELLS, _MAX_WORKERS = 2_000_000, 4


class Order(NamedTuple):
    model: Segmenter
    folder: OutputFolder
    calibration: Calibration
    kind: str
    temperature: float | None  # if confidence pictures are wanted


def writer_for(order: Order, source: Path, stem: PurePosixPath) -> "Writer":
    file, scorer = Part.of(source).file, order.model._scorer
    if file == source and order.model._stack_in(source):
        return _StackWriter(order, source, stem)
    if order.kind not in ("png", "geojson") or not header_of(file).is_map:
        return Writer(order, source, stem)
    if not has("rasterio"):
        log.warning(f"{source}: is a map, and its labels will have no place. {install_line('geo')}")
        return Writer(order, source, stem)
    scene = Scene(source)
    has_one_scale = isinstance(scorer, PixelScorer) and scorer.resolution.scale
    if math.prod(scene.shape) > MAX_PIXELS and not has_one_scale:
        raise InputError(
            f"{source}: has over {MAX_PIXELS:,} pixels, and this model would shrink it to the size "
            "of its training images. Train with pixels.scale set, and not with model: regions."
        )
    is_large = has_one_scale and math.prod(scene.shape) > LARGE_MAP
    return (_LargeMapWriter if is_large else _MapWriter)(order, source, stem, scene)


class Writer:
    """For an ordinary picture."""

    is_large = False

    def __init__(self, order: Order, source: Path, stem: PurePosixPath) -> None:
        self._order, self._model, self._folder, self.source = (
            order,
            order.model,
            order.folder,
            source,
        )
        self.paths = {role: self._folder.root / name for role, name in self._names(stem).items()}

    def write(self) -> CocoImage | None:
        image = self._model._read(self.source)
        labels, levels = self._label(image)
        self._write_labels(labels, levels, image.rgb)
        if OVERLAYS in self.paths:
            self._write_picture(OVERLAYS, pictures.small_overlay(image.rgb, labels))
        if levels is not None:
            self._write_picture(CONFIDENCE, Image.fromarray(levels))
        if self._order.kind == "coco":
            return coco_image(os.path.abspath(self.source), labels)
        return None

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        kind, names = self._order.kind, {}
        if kind == "masks":
            names[LABELS] = str(stem.with_name(mask_name(stem.name, self._style)))
        elif kind != "coco":
            names[LABELS] = f"{stem}{_SUFFIXES[kind]}"
        places = [OVERLAYS] * (kind in ("png", "masks"))
        places += [CONFIDENCE] * bool(self._order.temperature)
        return names | {place: f"{place}/{stem}.png" for place in places}

    @property
    def _style(self) -> MaskStyle:
        assert self._model._mask_style is not None
        return self._model._mask_style

    def _label(self, image: Rendering) -> tuple[np.ndarray, np.ndarray | None]:
        """The labels, and if wanted their probabilities from 0 to 255."""
        calibration, temperature = self._order.calibration, self._order.temperature
        if not temperature:
            return self._model._label(image, calibration), None
        levels = np.empty(image.shape, np.uint8)

        def see(rows: slice, scores: np.ndarray) -> None:
            levels[rows] = as_levels(probabilities(scores, calibration, temperature))

        labels = self._model._label(image, calibration, ScoreSink(image.shape, see))
        return labels, levels * (labels >= 0)

    def _write_labels(self, labels: np.ndarray, levels: np.ndarray | None, rgb: np.ndarray) -> None:
        kind, classes, path = self._order.kind, self._model.classes, self.paths.get(LABELS)
        if not path:
            return
        if kind == "geojson":
            self._write_polygons(labels)
        elif kind == "labelme":
            labels = np.where(labels < 0, background_of(classes), labels)
            file = labelme_file(labels, classes, rgb, Part.of(self.source).file, self._folder.root)
            self._folder.write(path, json_content(file))
        elif kind == "masks":
            # Training ignores a mask wherever its image has no data.
            picture = mask_picture(labels if self._style.void else labels.clip(0), self._style)
            self._write_picture(LABELS, picture)
        else:
            self._write_picture(LABELS, pictures.label_image(labels, len(classes)))

    def _write_polygons(self, labels: np.ndarray | Path) -> None:
        with self._folder.drafting(self.paths[LABELS]) as draft, draft.open("wb") as file:
            write_polygons(file, labels, self._model.classes)

    def _write_picture(self, role: str, picture: Image.Image) -> None:
        path, file = self.paths[role], io.BytesIO()
        kind = Image.registered_extensions()[path.suffix.lower()]
        # GIF's optimiser would renumber the palette.
        picture.save(file, kind, compress_level=3, optimize=False)
        self._folder.write(path, file.getvalue(), durable=False)
        if role != LABELS and self._order.kind != "png":
            # Training on this folder would otherwise take them for photos or masks.
            (self._folder.root / role / PICTURES_MARK).touch()


class _MapWriter(Writer):
    def __init__(self, order: Order, source: Path, stem: PurePosixPath, scene: Scene) -> None:
        self._scene = scene
        super().__init__(order, source, stem)

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        levels = {_LEVELS: f"{CONFIDENCE}/{stem}.tif"} if self._order.temperature else {}
        return super()._names(stem) | {RASTER: f"{stem}.tif"} | levels

    def _write_labels(self, labels: np.ndarray, levels: np.ndarray | None, rgb: np.ndarray) -> None:
        if labels.shape != self._scene.shape:
            raise InputError(f"{self.source}: is stored turned, unlike a map. Export it again.")
        self._write_rasters([Labelled(Window.whole(self._scene.shape), labels, levels)])
        if self._order.kind == "png":
            super()._write_labels(labels, levels, rgb)

    def _write_rasters(self, parts: Iterable[Labelled]) -> None:
        folder, classes, path = self._folder, self._model.classes, self.paths[RASTER]
        with ExitStack() as stack:

            def opened(path: Path, classes: list[str] | None) -> geotiff.BlockWriter:
                draft = stack.enter_context(folder.drafting(path))
                return stack.enter_context(geotiff.writing(draft, self._scene, classes))

            raster = opened(path, classes)
            sure = opened(self.paths[_LEVELS], None) if _LEVELS in self.paths else None
            for window, labels, levels in parts:
                raster.add(window, labels)
                if sure and levels is not None:
                    sure.add(window, levels.clip(1) * (labels >= 0))
        # QGIS adds its statistics to this file, which is no reason to refuse a new prediction.
        if folder.may_write(legend := path.with_name(f"{path.name}.aux.xml")):
            folder.write(legend, geotiff.category_names(classes))
        else:
            log.warning(f"{legend}: was changed, so it stays. Its class names may be outdated.")
        if self._order.kind == "geojson":
            self._write_polygons(path)


class _LargeMapWriter(_MapWriter):
    is_large = True

    def write(self) -> None:
        model, scene, name = self._model, self._scene, str(self.source)
        overview = Window.whole(scene.shape, _OVERVIEW_CELLS)
        sample, centres = scene.read(overview), overview.centres(scene.shape)
        reading = with_one_scale(sample, name, model._reading)
        rgb, small = render(sample, name, reading, warn).rgb, np.empty(overview.shape, np.int16)

        def seen(part: Labelled) -> Labelled:
            (top, left, *_), (rows, columns) = part.window, centres
            down = slice(*np.searchsorted(rows, [top, part.window.bottom]))
            across = slice(*np.searchsorted(columns, [left, part.window.right]))
            small[down, across] = part.labels[np.ix_(rows[down] - top, columns[across] - left)]
            return part

        assert isinstance(model._scorer, PixelScorer)
        choices = self._order.calibration, self._order.temperature
        self._write_rasters(map(seen, label_scene(model._scorer, scene, reading, *choices)))
        if OVERLAYS in self.paths:
            self._write_picture(OVERLAYS, pictures.small_overlay(rgb, small))
        if self._order.kind == "png" and LABELS in self.paths:
            stored = Scene(self.paths[RASTER]).read().values[..., 0]
            self._write_picture(LABELS, pictures.label_image(stored, len(model.classes)))
        if CONFIDENCE in self.paths:
            levels = Scene(self.paths[_LEVELS]).read().values[..., 0]
            self._write_picture(CONFIDENCE, Image.fromarray(levels))

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        names = super()._names(stem)
        if math.prod(self._scene.shape) <= MAX_PIXELS:
            return names
        too_large = [CONFIDENCE] + [LABELS] * (self._order.kind == "png")
        return {role: name for role, name in names.items() if role not in too_large}


class _StackWriter(Writer):
    is_large = True

    def write(self) -> None:
        stack, model, folder = self._model._stack_in(self.source), self._model, self._folder
        assert stack
        table, colours = self._values()
        with ExitStack() as files:
            spool, film = files.enter_context(scratch_file(folder.root)), None
            if isinstance(stack, Video):
                draft = files.enter_context(folder.drafting(self.paths[OVERLAYS]))
                film = files.enter_context(filming(draft, stack.rate))

            def planes() -> Iterator[np.ndarray]:
                slices, workers = model._slices(stack, str(self.source)), min(cores(), _MAX_WORKERS)
                results = map_in_threads(lambda one: (one, *self._label(one)), slices, workers)
                for index, (image, labels, levels) in enumerate(
                    track(results, self.source.name, len(stack))
                ):
                    if film:
                        film(np.asarray(pictures.small_overlay(image.rgb, labels)))
                    elif index == len(stack) // 2:
                        self._write_picture(OVERLAYS, pictures.small_overlay(image.rgb, labels))
                    if levels is not None:
                        np.save(spool, levels)
                    yield table[labels]

            with folder.drafting(self.paths[RASTER]) as draft:
                write_stack(draft, stack, planes(), colours)
            if _LEVELS in self.paths:
                spool.seek(0)
                with folder.drafting(self.paths[_LEVELS]) as draft:
                    write_stack(draft, stack, (np.load(spool) for _ in range(len(stack))), None)

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        kind, is_video = self._order.kind, isinstance(self._model._stack_in(self.source), Video)
        if kind not in ("png", "masks"):
            raise InputError(f"{self.source}: is a stack, which --format {kind} cannot hold.")
        names = {_LEVELS: f"{CONFIDENCE}/{stem}.tif"} if self._order.temperature else {}
        names[OVERLAYS] = f"{OVERLAYS}/{stem}.{'mp4' if is_video else 'png'}"
        mask = stem.with_name(mask_name(stem.name, self._style)) if kind == "masks" else None
        return names | {RASTER: str(mask.with_suffix(".tif")) if mask else f"{stem}.tif"}

    def _values(self) -> tuple[np.ndarray, np.ndarray | None]:
        """What to write for each class and last for no-data, and the colours of those values."""
        count = len(self._model.classes)
        if self._order.kind != "masks":
            return np.append(np.arange(count), -1).astype(geotiff.label_type(count)), palette(count)
        style = self._style.model_copy(update={"instances": False})
        labels = np.append(np.arange(count), -1 if style.void else 0)
        if (table := np.asarray(mask_picture(labels[None], style))[0]).ndim > 1:
            raise InputError(f"{self.source}: a stack of colours is not written. Use --format png.")
        return table, None if style.palette is None else np.array(style.palette)


def json_content(content: dict[str, Any]) -> bytes:
    """In ASCII, since some tools read it in the system's code page."""
    return json.dumps(content).encode()
