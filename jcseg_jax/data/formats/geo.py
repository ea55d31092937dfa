"""Maps, whose labels are shapes or rasters that belong to whichever scene they lie on."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.classes import background_of, means_blank
from jcseg_jax.data.dataset import VOID, Dataset
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.maps import propose_maps
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.files import find_files, relative_name
from jcseg_jax.data.geo.chips import Labelling, chips_of
from jcseg_jax.data.geo.labels import LabelRaster, MapLabels, Shapes, bounds_in, codes_of, crs_of
from jcseg_jax.data.geo.shape_classes import is_area_of_interest, labels_of, legend_for, values_of
from jcseg_jax.data.geo.vectors import Layer, filled, is_vector, read_layers
from jcseg_jax.data.inputs import maps_below
from jcseg_jax.data.masks.legend import Legend, find_legend
from jcseg_jax.data.pairing.selection import new_split
from jcseg_jax.data.rasters.band_files import refuse_unnamed_bands, scenes_among
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.extras import require
from jcseg_jax.runtime.progress import track


def load(settings: DataSettings, cache: Path) -> Dataset:
    require("geo", "data.format", "rasterio", "shapely", "pyogrio")
    splits, notes = settings.splits(), list[str]()
    files = {name: _label_files(settings, name, split) for name, split in splits.items()}
    every = list(dict.fromkeys(path for own in files.values() for path in own))
    scenes = {name: _scenes(settings.folder / own.images, every) for name, own in splits.items()}
    layers, areas = _layers(settings, every)
    if layers:
        legend, sources, background = _shapes(settings, every, layers, notes)
    else:
        (legend, sources), background = _rasters(settings, files, scenes, notes), VOID
    if areas:
        use = "No background lies beyond" if background != VOID else "No labels are taken from"
        notes.append(f"{use} the area of interest, {abridged(area.name for area in areas)}.")
    dataset = Dataset(legend.classes, {}, notes=list(dict.fromkeys(notes)), accounted=set(every))
    dataset.label_files.update(every)
    for name, split in splits.items():
        with new_split(dataset, name) as examples:
            own, bare = [one for path in files[name] for one in sources[path]], []
            for scene in track(scenes[name], f"labels of {name}"):
                file, top = Part.of(scene.path).file, Part.of(settings.folder / split.images).file
                near = [one for one in own if one.reaches(scene.grid)]
                title = file.name if file == top else relative_name(file, top)
                found = Labelling(scene, title, near, background, areas).examples()
                examples += found
                bare += [] if found else [title]
                dataset.accounted.add(file)
            _report_misses(dataset, own, scenes[name], bare)
    return dataset


def recognise(inventory: Inventory) -> Proposal | None:
    return propose_maps(inventory)


def _label_files(settings: DataSettings, name: str, split: SplitSettings) -> list[Path]:
    if not split.labels or split.tags or split.list:
        raise InputError(f"data.{name}: the format geo takes images and labels, and nothing else.")
    if not (path := settings.folder / split.labels).is_dir():
        return [path]
    vectors = set(filter(is_vector, find_files(path, None))) - {*_area_files(settings)}
    if not (files := sorted(vectors) or maps_below(path)):
        raise InputError(f"{path}: holds no GeoJSON, GeoPackage, shapefile or label raster.")
    return files


def _area_files(settings: DataSettings) -> list[Path]:
    return [path for name in settings.aoi if (path := settings.folder / name).is_file()]


def _layers(
    settings: DataSettings, files: list[Path]
) -> tuple[list[tuple[Path, Layer]], list[Shapes]]:
    """Those that hold labels, with their files, and the areas of interest."""
    read = partial(read_layers, encoding=settings.encoding)
    layers = [(path, layer) for path in filter(is_vector, files) for layer in read(path)]
    titles = {layer.title for _, layer in layers}
    for name in settings.aoi:
        if name not in titles and not (settings.folder / name).is_file():
            raise InputError(f"data.aoi: '{name}' is neither a file nor a layer of the labels.")

    def is_area(layer: Layer) -> bool:
        return layer.title in settings.aoi or (len(layers) > 1 and is_area_of_interest(layer))

    areas = [layer for _, layer in layers if is_area(layer)]
    if layers and len(areas) == len(layers):
        raise InputError(f"{areas[0].name}: is an area of interest, and no layer holds labels.")
    areas += [layer for path in _area_files(settings) for layer in read(path)]
    return [(path, layer) for path, layer in layers if not is_area(layer)], [
        Shapes(filled(area), np.zeros(len(area.shapes))) for area in areas
    ]


def _scenes(path: Path, labels: list[Path]) -> list[Scene]:
    files = [own for own in maps_below(path) if own not in labels] if path.is_dir() else [path]
    refuse_unnamed_bands(files := scenes_among(files))
    if not (scenes := list(map(Scene, files))):
        raise InputError(f"{path}: holds no georeferenced image. Check the path.")
    for scene in scenes:
        crs_of(scene)
    return scenes


def _shapes(
    settings: DataSettings, files: list[Path], layers: list[tuple[Path, Layer]], notes: list[str]
) -> tuple[Legend, dict[Path, list[MapLabels]], int]:
    """With the class of what lies outside them."""
    if rasters := [path for path in files if not is_vector(path)]:
        # Each kind finds its classes in its own way.
        legend, sources, _ = _shapes(
            settings, [p for p in files if p not in rasters], layers, notes
        )
        if not isinstance(settings.classes, dict):
            raise InputError(
                f"{rasters[0]}: which class is each of its values? Beside shapes, give them as in "
                "data.classes: {forest: 1}."
            )
        for path in rasters:
            sources[path] = [raster := LabelRaster(path)]
            raster.legend = legend
        return legend, sources, VOID
    values = [values_of(layer, settings) for _, layer in layers]
    legend = legend_for([value for own in values for value in own], settings, notes)
    sources, drawn = {path: [] for path in files}, set[int]()
    for (path, layer), own in zip(layers, values, strict=True):
        labels = labels_of(layer, own, legend, settings, notes)
        sources[path].append(Shapes(layer, labels))
        drawn.update(np.unique(labels).tolist())
    if (background := background_of(legend.classes)) != VOID:
        name = legend.classes[background]
        notes.append(
            f"Shapes of '{name}' are drawn, so what lies outside all shapes is unlabelled."
            if background in drawn
            else f"What lies outside the shapes is '{name}', so every object must have its shape."
        )
    return legend, sources, VOID if background in drawn else background


def _rasters(
    settings: DataSettings,
    files: dict[str, list[Path]],
    scenes: dict[str, list[Scene]],
    notes: list[str],
) -> tuple[Legend, dict[Path, list[MapLabels]]]:
    rasters = {path: LabelRaster(path) for own in files.values() for path in own}
    grids = (
        (rasters[path], scene.grid.within(chip.core))
        for name, own in files.items()
        for scene in scenes[name]
        for path in own
        if not isinstance(settings.classes, dict) and rasters[path].reaches(scene.grid)
        for chip in chips_of(scene.shape)
    )
    masks = filter(None, (raster.stored(grid) for raster, grid in grids))
    codes = {code for mask in masks for code in codes_of(mask)} - {*settings.void}
    if isinstance(names := settings.classes, list) and 0 not in codes:
        is_marked = any(raster.no_data == 0 for raster in rasters.values())
        if len(names) in codes or (is_marked and not means_blank(names[0])):
            settings = settings.model_copy(update={"void": [*settings.void, 0]})
    legend = find_legend(settings, settings.splits().values(), notes, holds=codes.__contains__)
    if not legend.classes:
        named = {str(code): [code] for code in sorted(codes)} or {"0": [0], "1": [1]}
        legend = find_legend(settings.model_copy(update={"classes": named}), (), notes)
    for raster in rasters.values():
        raster.legend = legend
    return legend, {path: [raster] for path, raster in rasters.items()}


def _report_misses(
    dataset: Dataset, sources: Sequence[MapLabels], scenes: list[Scene], bare: list[str]
) -> None:
    far = [one for one in sources if not any(one.reaches(scene.grid) for scene in scenes)]
    if len(bare) == len(scenes):
        source, scene = (far or sources)[0], scenes[0]
        raise InputError(
            f"{source.name}: its labels miss the image {scene.path}. They lie within "
            f"{_box(source.bounds)}, and in their CRS the image is at "
            f"{_box(bounds_in(source.crs, scene.grid))}. Check the files and their CRS."
        )
    if far:
        dataset.notes.append(f"These labels miss every image: {abridged(o.name for o in far)}.")
    if bare:
        dataset.notes.append(f"Left out, as no label lies on them: {abridged(bare)}.")
    for source in sources:
        if isinstance(source, Shapes) and source not in far and (count := np.sum(~source.used)):
            dataset.notes.append(
                f"{count:,} of the {len(source.labels):,} shapes in {source.name} label no pixel. "
                "They lie outside the images, under other shapes, or between the pixels' centres."
            )


def _box(bounds: Sequence[float]) -> str:
    west, south, east, north = bounds
    text = f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"
    return text if all(map(math.isfinite, bounds)) else "no place"
