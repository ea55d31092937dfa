"""Maps, whose labels are shapes or rasters that belong to whichever scene they lie on.

Slides have no place, so their shapes are in pixels, and belong to the slide that they are named as.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import chain, product
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.classes import background_of, means_blank
from jcseg_jax.data.dataset import VOID, Dataset, Example
from jcseg_jax.data.files import relative_name
from jcseg_jax.data.geo.chips import Labelling, chips_of
from jcseg_jax.data.geo.labels import LabelRaster, MapLabels, Shapes, bounds_in, codes_of, crs_of
from jcseg_jax.data.geo.pixel_labels import LabelledSlides, files_below, images_among
from jcseg_jax.data.geo.qupath import parted
from jcseg_jax.data.geo.shape_classes import is_area_of_interest, labels_of, legend_for, values_of
from jcseg_jax.data.geo.vectors import Layer, filled, is_vector, read_layers
from jcseg_jax.data.inputs import maps_below
from jcseg_jax.data.masks.legend import Legend, find_legend
from jcseg_jax.data.pairing.selection import SplitReader, read_splits
from jcseg_jax.data.rasters.band_files import refuse_unnamed_bands, scenes_among
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError, abridged, counted
from jcseg_jax.runtime.extras import require
from jcseg_jax.runtime.progress import track

_SLIDES_TO_SPARE = 5  # From so many on, whole slides are held out for the test.


def load(settings: DataSettings, cache: Path) -> Dataset:
    require("geo", "data.format", "rasterio", "shapely", "pyogrio")
    files, notes = {name: _label_files(settings, name) for name in settings.splits()}, list[str]()
    every = list(dict.fromkeys(path for paths in files.values() for path in paths))
    places = {name: settings.folder / part.images for name, part in settings.parts()}
    unplaced = {name: images_among(files_below(places[name])) for name in places}
    in_pixels = all(unplaced.values()) and all(map(is_vector, every))
    layers, areas = _layers(settings, every, in_pixels)
    in_pixels &= not any(layer.crs for layer in layers)
    scenes = {name: [] if in_pixels else _scenes(places[name], every) for name in places}
    rasters = {path: LabelRaster(path) for path in every if not is_vector(path)}
    if layers and rasters and not isinstance(settings.classes, dict):
        raise InputError(
            f"{min(rasters)}: which class is each of its values? Beside shapes, give them as in "
            "data.classes: {forest: 1}."
        )
    if layers:
        values = [value for layer in layers for value in values_of(layer, settings)]
        legend = legend_for(values, settings, notes)
    else:
        pairs = (product(map(rasters.__getitem__, files[name]), scenes[name]) for name in files)
        legend = _raster_legend(settings, list(chain(*pairs)), notes)
    for raster in rasters.values():
        raster.legend = legend
    shapes = [Shapes(layer, labels_of(layer, legend, settings, notes)) for layer in layers]
    background = VOID if rasters else _background(legend.classes, shapes, notes)
    if areas and (background != VOID or not in_pixels):
        use = "No background lies beyond" if background != VOID else "No labels are taken from"
        notes.append(f"{use} the area of interest, {abridged(area.name for area in areas)}.")
    dataset = Dataset(legend.classes, {}, accounted=set(every), label_files=set(every))
    homes = dict[Path, Path]()
    if in_pixels:
        bounds = [area.path for area in areas]
        slides = LabelledSlides(unplaced, files, bounds, shapes, settings.resolution, notes)
        scenes, homes, dataset.resolution = slides.scenes, slides.homes, slides.resolution
    dataset.notes += dict.fromkeys(notes)

    def read(split: SplitReader) -> list[Example]:
        sources = [s for s in (*shapes, *rasters.values()) if s.path in files[split.name]]
        top, chips = Part.of(split.images).file, {}
        stays_whole = in_pixels and len(scenes[split.name]) >= _SLIDES_TO_SPARE
        for scene in track(scenes[split.name], f"labels of {split.name}"):
            dataset.accounted.add(file := Part.of(scene.path).file)
            title = file.name if file == top else relative_name(file, top)
            near, within = [source for source in sources if source.reaches(scene.grid)], areas
            if in_pixels:
                near = [source for source in sources if homes.get(source.path) == file]
                # Where other slides have areas, one without any has no background.
                within = [area for area in areas if homes.get(area.path) == file]
            rest = VOID if areas and not within else background
            chips[title] = Labelling(scene, title, near, rest, within, stays_whole).examples()
        sources = [s for s in sources if not in_pixels or homes.get(s.path) in unplaced[split.name]]
        _report_misses(dataset, sources, scenes[split.name], [t for t in chips if not chips[t]])
        return [chip for examples in chips.values() for chip in examples]

    return read_splits(dataset, settings, read)


def _label_files(settings: DataSettings, split: str) -> list[Path]:
    if not (part := settings.splits()[split]).labels or part.tags or part.list:
        raise InputError(f"data.{split}: the format geo takes images and labels, and nothing else.")
    if not (path := settings.folder / part.labels).is_dir():
        return [path]
    areas = {settings.folder / name for name in settings.aoi}
    vectors = set(filter(is_vector, files_below(path))) - areas
    if not (files := sorted(vectors) or maps_below(path)):
        raise InputError(f"{path}: holds no GeoJSON, GeoPackage, shapefile or label raster.")
    return files


def _scenes(path: Path, labels: list[Path]) -> list[Scene]:
    files = [file for file in maps_below(path) if file not in labels] if path.is_dir() else [path]
    refuse_unnamed_bands(files := scenes_among(files))
    if not (scenes := list(map(Scene, files))):
        raise InputError(f"{path}: holds no georeferenced image. Check the path.")
    for scene in scenes:
        crs_of(scene)
    return scenes


def _layers(
    settings: DataSettings, files: list[Path], in_pixels: bool
) -> tuple[list[Layer], list[Shapes]]:
    """Those that hold labels, and the areas of interest."""
    read = partial(read_layers, encoding=settings.encoding, in_pixels=in_pixels)
    every = [layer for path in filter(is_vector, files) for layer in read(path)]
    layers, areas = list[Layer](), list[Layer]()
    for layer in every:
        is_area = layer.title in settings.aoi or (len(every) > 1 and is_area_of_interest(layer))
        (areas if is_area else layers).append(layer)
    if layers and not any(layer.crs for layer in layers):
        layers, regions = parted(layers, settings.class_field)
        areas += regions
    if areas and not any(len(layer.shapes) for layer in layers):
        raise InputError(f"{areas[0].name}: is an area of interest, and no layer holds labels.")
    for name in settings.aoi:
        if (settings.folder / name).is_file():
            areas += read(settings.folder / name)
        elif name not in {layer.title for layer in every}:
            raise InputError(f"data.aoi: '{name}' is neither a file nor a layer of the labels.")
    return layers, [Shapes(filled(area), np.zeros(len(area.shapes))) for area in areas]


def _background(classes: list[str], layers: list[Shapes], notes: list[str]) -> int:
    """The class of what lies outside the shapes."""
    if (background := background_of(classes)) == VOID:
        return VOID
    name = classes[background]
    if any(background in layer.labels for layer in layers):
        notes.append(f"Shapes of '{name}' are drawn, so what lies outside them all is unlabelled.")
        return VOID
    notes.append(f"What lies outside the shapes is '{name}', so every object must have its shape.")
    return background


def _raster_legend(
    settings: DataSettings, pairs: list[tuple[LabelRaster, Scene]], notes: list[str]
) -> Legend:
    """Unless the config gives the values, they are those that lie on the scenes."""
    masks = (
        raster.stored(scene.grid.within(chip.core))
        for raster, scene in pairs
        if not isinstance(settings.classes, dict) and raster.reaches(scene.grid)
        for chip in chips_of(scene.shape)
    )
    codes = {code for mask in masks if mask for code in codes_of(mask)} - {*settings.void}
    if isinstance(names := settings.classes, list) and 0 not in codes:
        is_marked = any(raster.no_data == 0 for raster, _ in pairs)
        if len(names) in codes or (is_marked and not means_blank(names[0])):
            settings = settings.changed(void=[*settings.void, 0])
    legend = find_legend(settings, settings.splits().values(), notes, holds=codes.__contains__)
    if legend.classes:
        return legend
    named = {str(code): [code] for code in sorted(codes)} or {"0": [0], "1": [1]}
    return find_legend(settings.changed(classes=named), (), notes)


def _report_misses(
    dataset: Dataset, sources: Sequence[MapLabels], scenes: list[Scene], bare: list[str]
) -> None:
    drawn = [source for source in sources if math.isfinite(source.bounds[0])]
    far = [source for source in drawn if not any(source.reaches(s.grid) for s in scenes)]
    if len(bare) == len(scenes):
        source, scene = (far or sources)[0], scenes[0]
        raise InputError(
            f"{source.name}: its labels miss the image {scene.path}. They lie within "
            f"{_box(source.bounds)}, and in their CRS the image is at "
            f"{_box(bounds_in(source.crs, scene.grid))}. Check the files and their CRS."
        )
    if far:
        dataset.notes.append(f"These labels miss every image: {abridged(s.name for s in far)}.")
    if bare:
        dataset.notes.append(f"Left out, as no label lies on them: {abridged(bare)}.")
    for source in sources:
        if isinstance(source, Shapes) and source not in far and (count := np.sum(~source.used)):
            dataset.notes.append(
                f"No pixel is labelled by {count:,} of {counted(len(source.labels), 'shape')} in "
                f"{source.name}. Such shapes lie outside the images, under other shapes, or "
                "between the pixels' centres."
            )


def _box(bounds: Sequence[float]) -> str:
    west, south, east, north = bounds
    text = f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"
    return text if all(map(math.isfinite, bounds)) else "no place"
