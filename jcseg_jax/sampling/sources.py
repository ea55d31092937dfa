"""Predictions from files, window by window: a model's of images, or any tool's label maps."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.data.files import NIFTI_TYPES, is_file, type_of
from jcseg_jax.data.geo.labels import Shapes, codes_of, crs_of, draw
from jcseg_jax.data.geo.vectors import Layer, read_layers
from jcseg_jax.data.inputs import find_images, scenes_for
from jcseg_jax.data.masks.legend import find_legend
from jcseg_jax.data.masks.stored import stored_of
from jcseg_jax.data.masks.views import view_of
from jcseg_jax.data.rasters.decoding import PictureFile, pixel_size_of
from jcseg_jax.data.rasters.depth import volumes_in, voxel_size
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.nifti import Nifti
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import PixelSize, parse_pixel_size
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rasters.slides import scene_at
from jcseg_jax.data.rasters.stack_files import whole_stacks
from jcseg_jax.data.rasters.stacks import stack_in
from jcseg_jax.data.rasters.window import Window, even_windows
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.export.records import Role
from jcseg_jax.model.sample_calibration import Origin, load_calibrated, origin_of
from jcseg_jax.model.saving import run_folder
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.sampling.pool import Patch
from jcseg_jax.store import checkpoint
from jcseg_jax.store.outputs import LEDGER
from jcseg_jax.store.runs import MODEL

_WINDOW_SIDE, _MOST_VALUES = 1024, 100
_GIVE_EITHER = (
    "Give a run and then its images, or else one label map or one folder of them, with --classes "
    "and --void if they need those."
)
Patches = Iterator[tuple[Path, Patch]]  # each with the path of its image or slice


class Source(Protocol):
    classes: list[str]

    def patches(self, path: Path) -> Patches: ...


class Population:
    """All that is sampled. Its classes, images and groups grow as it is read, which happens once.

    `groups` and `field` are those of `jcseg sample`, and a `size` wins over the files' own.
    """

    def __init__(
        self,
        source: Source,
        files: Sequence[Path],
        groups: str | None,
        field: str,
        size: PixelSize | None,
        origin: Origin | None = None,
    ) -> None:
        self._source, self._files, self._size, self.origin = source, files, size, origin
        self.names, self._zones = dict[Path, str](), list[Shapes]()
        if groups in ("folders", "files"):
            self.names = _names_of(files, by_folder=groups == "folders")
        elif groups:
            self._zones = [_zones_of(layer, field) for layer in read_layers(Path(groups), None)]
        self.classes = source.classes
        self.images, self.groups = dict[Path, int](), dict[str, int]()
        self.sizes: list[PixelSize] = []  # of each image's pixels
        self._depths = _depths_of(files, size)

    @classmethod
    def of(
        cls,
        source: Path,
        images: Sequence[Path],
        groups: str | None,
        field: str,
        pixel_size: str | None,
        classes: Path | None,
        void: Sequence[int],
        calibration: str,
        insist: bool,
    ) -> Self:
        """The arguments are those of `jcseg sample`."""
        size = parse_pixel_size(pixel_size) if pixel_size else None
        is_model = checkpoint.exists(run_folder(source) / MODEL)
        if is_model != bool(images) or (is_model and (classes or void)):
            raise InputError(f"{source}: holds {'a' if is_model else 'no'} model. {_GIVE_EITHER}")
        files = _files_in(images or [source])
        if not is_model:
            return cls(_LabelMaps(classes, void), whole_stacks(files), groups, field, size)
        length = size if size and size.metres else None  # as in `predict`
        model = load_calibrated(source, calibration).given(insist=insist, pixel_size=length)
        scenes = scenes_for(files, len(model.inputs.reading.curves))
        files = [*map(model.inputs.at_level, scenes)]
        origin = origin_of(source, model, calibration)
        return cls(_Predictions(model, calibration), files, groups, field, size, origin)

    def __iter__(self) -> Iterator[Patch]:
        for path in track(self._files, "sample", len(self._files)):
            size, scene = self._size_of(path), scene_at(path) if self._zones else None
            for image, patch in self._source.patches(path):
                if self.images.setdefault(image, len(self.sizes)) == len(self.sizes):
                    self.sizes.append(size)
                window = Window(
                    *np.add(patch.corner, _corner_of(path)).tolist(), *patch.labels.shape
                )
                areas = _areas(window, size) * (self._depth_of(image) or 1)
                patch = patch._replace(image=self.images[image], areas=areas)
                parts = self._zones_in(scene, window) if scene else {self.names.get(path): True}
                for name, inside in parts.items():
                    group = self.groups.setdefault(name, len(self.groups)) if name else 0
                    yield patch._replace(labels=np.where(inside, patch.labels, -1), group=group)
        if len(self.classes) < 2:
            raise InputError(f"{path}: has only one class. Name the others with --classes.")

    @property
    def dimensions(self) -> int:
        """Three if its pixels weigh as voxels, which is so if all have a known depth."""
        return 3 if all(map(self._depth_of, self.images)) else 2

    def coordinates(self, pool: np.ndarray) -> tuple[str | None, np.ndarray]:
        """The maps' CRS, or WGS 84 if they have several, and the pixels' centres in it.

        Without a CRS, they are the indices of NIfTI's voxels, since its slices are shown turned.
        """
        maps = [size.ground for size in self.sizes if size.ground and size.ground.crs]
        if len(maps) < len(self.sizes):
            return None, self._voxels(pool)
        is_shared = all(ground.crs == maps[0].crs for ground in maps)
        places = np.array([pool["column"], pool["row"]]) + 0.5
        for (path, image), ground in zip(self.images.items(), maps, strict=True):
            top, left = _corner_of(path)
            centres = places[:, (inside := pool["image"] == image)] + [[left], [top]]
            placed = ground.coordinates(*centres) if is_shared else ground.degrees(centres.T).T
            places[:, inside] = placed
        return maps[0].crs.to_wkt() if is_shared else "EPSG:4326", places

    def _voxels(self, pool: np.ndarray) -> np.ndarray:
        voxels = np.full((4, len(pool)), np.nan)
        for path, image in self.images.items():
            file, index = (part := Part.of(path)).file, part.slice or 0
            if type_of(file) in NIFTI_TYPES and isinstance(stack := stack_in(file), Nifti):
                pixels = pool[inside := pool["image"] == image]
                voxels[:, inside] = stack.view.voxels_at(index, pixels["row"], pixels["column"])
        return np.empty((2, 0)) if np.isnan(voxels).all() else voxels[: 3 + (voxels[3] > 0).any()]

    def _depth_of(self, image: Path) -> float | None:
        part = Part.named(image)
        return None if part.slice is None else self._depths.get(part.file)

    def _size_of(self, path: Path) -> PixelSize:
        stated = pixel_size_of(path) if Part.of(path).file.exists() else PixelSize()  # of an array
        size = stated.overridden(Part.of(path).pixel_size(self._size))
        if self.sizes and size.unit != self.sizes[0].unit:
            raise InputError(
                f"{path}: is measured in {size.unit}, and the images before it in "
                f"{self.sizes[0].unit}. Sample them apart, or give one --pixel-size."
            )
        return size

    def _zones_in(self, scene: Scene, window: Window) -> dict[Any, Any]:
        """Each one's name and pixels. Where zones overlap, the smaller one counts."""
        crs_of(scene)
        owners, shapes = draw(self._zones, scene.grid.within(window))
        names = np.array([*(layer.labels[index] for layer, index in shapes), None], object)
        return {name: (names == name)[owners] for name in dict.fromkeys(names[:-1])}


class _Predictions:
    def __init__(self, model: Segmenter, calibration: str) -> None:
        self.classes, self._model = model.classes, model
        self._calibration = model.calibration(calibration)
        self._temperature = model.temperatures.get(calibration, 1.0)

    def patches(self, path: Path) -> Patches:
        is_stack = is_file(path) and self._model.inputs.stack_in(path)
        for index, (_, image) in enumerate(self._model.inputs.images(path)):
            name = Part(path, index).path if is_stack else path
            for scores in self._model.scores(image):
                labels = scores.labels(self._calibration.a, self._calibration.b)
                if (missing := image.missing_in(scores.window)) is not None:
                    labels[missing] = -1
                top, left, *_ = scores.window
                for block in scores.blocks():
                    rows, labels = np.split(labels, [len(block)])
                    chances = probabilities(block, self._calibration, self._temperature)
                    yield name, Patch(0, rows, chances, corner=(top, left))
                    top += len(block)


class _LabelMaps:
    """Without a file of `classes`, each value or colour is a class, and is its name."""

    def __init__(self, classes: Path | None, void: Sequence[int]) -> None:
        settings, notes = DataSettings(classes=classes, void=[*void]), list[str]()
        self._legend, self._void = find_legend(settings, (), notes) if classes else None, void
        self.classes = self._legend.classes if self._legend else []
        for note in notes:
            log.warning(note)

    def patches(self, path: Path) -> Patches:
        if stack := stack_in(path):
            for index in range(len(stack)):
                labels = self._labels(stack.read(index, as_labels=True), path)
                yield Part(path, index).path, Patch(0, labels)
        elif (header := header_of(path)).is_map or math.prod(header.shape or ()) > MAX_PIXELS:
            scene = Scene(path)
            for window in even_windows(scene.shape, _WINDOW_SIDE):
                yield path, Patch(0, self._labels(scene.read(window), path), corner=window[:2])
        else:
            yield path, Patch(0, self._labels(PictureFile(path).decode(True, as_labels=True), path))

    def _labels(self, raster: Raster, path: Path) -> np.ndarray:
        if raster.lossy:
            raise InputError(f"{path}: is a {raster.lossy}, and so no label map. {_GIVE_EITHER}")
        if raster.is_map and raster.has_alpha:
            raster = replace(raster, missing=raster.values[..., -1] == 0)
        mask = stored_of(raster.as_stored() if raster.palette is None else raster, path)
        codes = codes_of(mask)
        listed = view_of(mask, self._legend).meanings if self._legend else [None] * len(codes)
        meanings = [
            self._unlisted(code, raster.no_data, path) if meaning is None else meaning
            for code, meaning in zip(codes, listed, strict=True)
        ]
        return mask.labels(np.array(meanings, np.int16))

    def _unlisted(self, code: Code, no_data: float | None, path: Path) -> int:
        value = code[0] if isinstance(code, tuple) and len(set(code)) == 1 else code
        if value == no_data or value in self._void or np.min(value) < 0:
            return -1
        name = "#" + "".join(f"{n:02x}" for n in value) if isinstance(value, tuple) else str(value)
        if self._legend:
            raise InputError(f"{path}: has the value {name}. Add it to --classes or to --void.")
        if name not in self.classes:
            self.classes.append(name)
        if len(self.classes) > _MOST_VALUES:
            raise InputError(f"{path}: has over {_MOST_VALUES} values. {_GIVE_EITHER}")
        return self.classes.index(name)


def _files_in(inputs: Sequence[Path]) -> list[Path]:
    """All or none, since the areas of a part of them would pass for those of the whole."""
    files, failures = find_images(inputs)
    if failures:
        raise InputError(failures[0])
    # What `jcseg predict` and `jcseg estimate` drew for people to look at.
    names = {Role.OVERLAYS, Role.CONFIDENCE, Role.OBJECTS, "estimate.png"}
    named = {up for file in files for up in (file, *file.parents) if up.name in names}
    ours = {path for path in named if (path.parent / LEDGER).exists()}
    return [file for file in files if ours.isdisjoint((file, *file.parents))] or files


def _depths_of(paths: Sequence[Path], given: PixelSize | None) -> dict[Path, float]:
    """Of each file's voxels. There are none unless all are volumes whose depth is known."""
    depths = {}
    for file in dict.fromkeys(Part.of(path).file for path in paths):
        stack = stack_in(file) if is_file(file) else None
        if not stack or volumes_in(stack, file, "volume") is None:
            return {}
        if not (depth := voxel_size(stack, 0, given).depth):
            return {}
        depths[file] = depth
    return depths


def _names_of(files: Sequence[Path], by_folder: bool) -> dict[Path, str]:
    """As seen from the folder that holds them all."""
    places = {path: Path(os.path.abspath(Part.of(path).file)) for path in files}
    top = Path(os.path.commonpath([place.parent for place in places.values()]))
    parts = {path: place.relative_to(top).parts for path, place in places.items()}
    if by_folder:
        return {path: steps[0] if steps[1:] else top.name for path, steps in parts.items()}
    return {path: "/".join(steps) for path, steps in parts.items()}


def _zones_of(layer: Layer, field: str) -> Shapes:
    if None in layer.columns.get(field, [None]):
        raise InputError(
            f"{layer.name}: needs a column '{field}' that names every zone. Fill it in, or set "
            f"--field to one of: {abridged(layer.columns, 20)}."
        )
    return Shapes(layer, np.array(layer.columns[field], object))


def _corner_of(path: Path) -> tuple[int, int]:
    """The top and the left of an image in its map, of which it may be a window."""
    window = Part.of(path).window
    return window[:2] if window else (0, 0)


def _areas(window: Window, size: PixelSize) -> np.ndarray | float:
    # A size that the user gives wins over the map's.
    if size.ground and size.ground.sides == size[:2]:
        return size.ground.sizes(*window.slices())[0]
    return size.height * size.width
