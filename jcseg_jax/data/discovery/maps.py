"""Which of a folder's maps are scenes, which files label them, and where the classes are."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.classes import BACKGROUND, merge_spellings
from jcseg_jax.data.discovery.census import looks_like_labels
from jcseg_jax.data.discovery.inventory import Inventory, NoLabels, common_folder
from jcseg_jax.data.discovery.proposal import Proposal, propose_splits
from jcseg_jax.data.geo.labels import reprojected
from jcseg_jax.data.geo.pixel_labels import files_below, images_among, images_of
from jcseg_jax.data.geo.qupath import parted
from jcseg_jax.data.geo.shape_classes import (
    are_numbers,
    is_area_of_interest,
    is_void,
    subject_of,
    usual_field,
)
from jcseg_jax.data.geo.vectors import Layer, filled, is_vector, read_layers
from jcseg_jax.data.grouping import grouped, spaced
from jcseg_jax.data.inputs import maps_below
from jcseg_jax.data.masks.stored import stored_of
from jcseg_jax.data.pairing.words import in_label_folder, names_labels, split_named
from jcseg_jax.data.rasters.band_files import scenes_among
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.extras import has, require

_MOST_CLASSES = 64
# These name an area of interest, or objects: a building has a footprint too.
_OUTLINE = re.compile(
    r"(?<![a-z])(?:aoi|roi|area|site|region|extent|boundar(?:y|ies)|bounds|border|footprint|bbox"
    r"|outline|perimeter|clip|mask|limits?)(?![a-z])"
)


def map_layouts(inventory: Inventory) -> Iterator[Proposal]:
    yield from _slide_layouts(root := inventory.root)
    if not (maps := maps_below(root)):
        return
    if vectors := [root / path for path in inventory.files if is_vector(root / path)]:
        require("geo", vectors[0], "rasterio", "shapely", "pyogrio")
    sets = scenes_among(maps) if has("rasterio") else []
    rasters = [path for path in sets if _holds_labels(path, root, may_look=len(sets) <= 32)]
    if not ((scenes := [path for path in sets if path not in rasters]) and (vectors or rasters)):
        return
    layers, faults = list[Layer](), {}
    for path in vectors:
        try:
            layers += read_layers(path, None)
        except InputError as error:
            faults[path] = error
    roles = grouped(layers, lambda layer: _role(layer, layers))
    drawn = {layer.path for layer in roles["labels"] + ([] if rasters else roles["either"])}
    drawn.update(faults)
    if not (labels := [path for path in vectors if path in drawn] or rasters):
        raise NoLabels(
            f"{roles['area'][0].name}: is an area of interest, and no file holds labels. Draw "
            "some, or if its shapes are the objects, rename it to 'labels'."
        )
    labels = [p for p in labels if names_labels(p.stem) or split_named(Path(p.stem))] or labels
    guesses = [f"The labels are taken from {abridged(path.relative_to(root) for path in labels)}."]
    area_files = [layer.path for layer in roles["area"] if layer.path not in drawn]
    rivals, splits = set(vectors) - set(area_files) if drawn else set(maps), {}
    scenes_of = grouped(scenes, lambda path: split_named(path.relative_to(root)))
    for split, files in grouped(labels, lambda path: split_named(path.relative_to(root))).items():
        source = _label_entry(files, rivals, guesses).relative_to(root)
        entries = _scene_entries((split and scenes_of[split]) or scenes, set(sets) - set(files))
        splits[split] = [SplitSettings(images=e.relative_to(root), labels=source) for e in entries]
    if fault := next(filter(None, map(faults.get, labels)), None):
        raise fault
    for layer in (layer for layer in roles["either"] if layer.path in labels):
        raise InputError(
            f"{layer.name}: are its shapes objects, or the area of interest? If they are objects, "
            "give them a column 'class'. If they are the area, rename it to 'aoi'."
        )
    (proposal,) = propose_splits(splits, guesses)
    areas = [path.relative_to(root).as_posix() for path in area_files]
    if areas := [*dict.fromkeys(areas + [a.title for a in roles["area"] if a.path in labels])]:
        guess = f"Taken for the area of interest, and not for labels: {abridged(areas)}."
        proposal |= Proposal({"aoi": areas}, [guess])
    layers = [layer for layer in roles["labels"] if layer.path in labels]
    yield proposal | _shape_classes(layers, scenes) if layers else proposal


def _slide_layouts(root: Path) -> Iterator[Proposal]:
    """Shapes in pixels, in files that are named after their images."""
    vectors = [*filter(is_vector, files := files_below(root))]
    if not (vectors and (pairs := images_of(vectors, images_among(files)))):
        return
    layers = [layer for path in pairs for layer in read_layers(path, None, in_pixels=True)]
    if any(layer.crs for layer in layers):
        return
    splits, images = {}, sorted({*pairs.values()})
    for split, ours in grouped(images, lambda path: split_named(path.relative_to(root))).items():
        paths = [path for path in pairs if pairs[path] in ours]
        labels = common_folder(path.parent for path in paths) if paths[1:] else paths[0]
        splits[split] = [
            SplitSettings(images=entry.relative_to(root), labels=labels.relative_to(root))
            for entry in _scene_entries(ours, {*images})
        ]
    guess = f"The labels are taken from {abridged(path.relative_to(root) for path in pairs)}."
    (proposal,) = propose_splits(splits, [guess])
    layers, regions = parted(layers, None)
    values = {name for layer in layers for name in layer.columns.get(usual_field(layer) or "", ())}
    ignored = sorted(name for name in values if name and is_void(name, DataSettings()))
    if len(names := {*filter(None, values)} - {*ignored}) == 1 and ignored and not regions:
        guess = f"'{ignored[0]}' is learned as the other class, and all else is unlabelled."
        yield proposal | Proposal(
            {"classes": [ignored[0], *names], "background": ignored[0]}, [guess]
        )
    else:
        yield proposal | _shape_classes(layers, images)


def _holds_labels(path: Path, root: Path, may_look: bool) -> bool:
    if Part.of(path).all_bands:
        return False
    if names_labels(path.stem) or in_label_folder(path.relative_to(root)):
        return True
    with suppress(InputError):
        if may_look and (scene := Scene(path)).bands == 1:
            mask = stored_of(scene.read(Window.whole(scene.shape, 250_000)), path)
            is_few = len(mask.pixels) <= _MOST_CLASSES
            return is_few and looks_like_labels(mask.pixels, mask.numbered() - 1)
    return False


def _scene_entries(scenes: list[Path], maps: set[Path]) -> list[Path]:
    """Their folder, unless that would take in others of the maps."""
    folder = common_folder(Part.of(path).file.parent for path in scenes)
    is_alone = not any(path.is_relative_to(folder) for path in maps.difference(scenes))
    return [folder] if is_alone and (scenes[1:] or Part.of(scenes[0]).all_bands) else scenes


def _label_entry(labels: list[Path], rivals: set[Path], guesses: list[str]) -> Path:
    """Their folder, unless that would take in others of the `rivals`."""
    folder, first = common_folder(path.parent for path in labels), labels[0]
    if labels[1:] and {path for path in rivals if path.is_relative_to(folder)} == {*labels}:
        return folder
    if is_vector(first) and len({path.stem for path in labels}) > 1:
        raise InputError(
            f"{folder}: {abridged(path.name for path in labels)} lie among other layers. Move "
            "each split's labels into a folder of their own."
        )
    if labels[1:]:
        guesses.append(f"Only {first.name} is used. Move all labels into a folder of their own.")
    return first


def _role(layer: Layer, layers: list[Layer]) -> str:
    """`labels`, an `area` of interest, or `either`."""
    if is_area_of_interest(layer):
        return "area"
    if usual_field(layer):
        return "labels"
    others = [other for other in layers if other is not layer and not is_area_of_interest(other)]
    is_outline = _OUTLINE.search(layer.title.casefold())
    if any(_encloses(filled(layer), other) for other in others):
        return "area" if is_outline else "either"
    is_few = len(layer.shapes) <= 3 if is_outline else len(layer.shapes) == 1 and not others
    return "either" if is_few and not names_labels(layer.title) else "labels"


def _encloses(layer: Layer, other: Layer) -> bool:
    """Whether most of the other's shapes lie within the layer's, which are fewer and far larger."""
    import shapely

    mean_area = shapely.area(layer.shapes).mean()
    if len(other.shapes) < len(layer.shapes) or not mean_area:
        return False
    shapes = other.shapes[spaced(range(len(other.shapes)), 200)]
    if other.crs != layer.crs:
        shapes = reprojected(shapes, other.crs, layer.crs, np.finfo(float).max)
    within = np.unique(shapely.STRtree(layer.shapes).query(shapely.centroid(shapes), "within")[0])
    return 2 * len(within) > len(shapes) and mean_area > 2 * shapely.area(shapes).mean()


def _shape_classes(layers: list[Layer], scenes: list[Path]) -> Proposal:
    """By a column, by the layers' names, or else as one kind of object."""
    if not any(fields := [*map(usual_field, layers)]):
        fields = [*map(_likely_field, layers)]
        if not (all(fields) and len({*fields}) == 1) and (names := _subjects(layers, scenes)):
            guess = (
                f"Each layer is taken for the class in its name: {abridged(names)}. If all are one "
                "kind of object, write data.classes: [background, object]."
            )
            return Proposal({"classes": names}, [guess])
    field = next(filter(None, fields), "")
    columns = (layer.columns.get(f or field, ()) for layer, f in zip(layers, fields, strict=True))
    present = (value for values in columns for value in values if value)
    names = merge_spellings((value for value in present if not value.endswith("*")), [])
    data = {"class_field": field} if len({*fields} - {None}) == 1 else {}
    if names[1:]:
        return Proposal(data, [f"The column '{field}' is taken for the classes."])
    name = min(names, default="object")
    guess = f"All shapes are taken for '{name}', and all else for the background."
    return Proposal(data | {"classes": [BACKGROUND, name]}, [guess])


def _likely_field(layer: Layer) -> str | None:
    """The only column whose values repeat, or the only such one that has words."""
    counts = {key: len({*values} - {None}) for key, values in layer.columns.items()}
    keys = [key for key, n in counts.items() if 1 < n <= min(_MOST_CLASSES, len(layer.shapes) - 1)]
    keys = [key for key in keys if not are_numbers(layer.columns[key])] or keys
    if keys[1:]:
        raise InputError(
            f"{layer.name}: its classes may be in any of the columns {abridged(keys)}. Rename the "
            "right one to 'class', or write a config with data.class_field."
        )
    return keys[0] if keys else None


def _subjects(layers: list[Layer], scenes: list[Path]) -> list[str]:
    """The classes that the layers are named as. None if they are named as tiles or scenes."""
    names = sorted(merge_spellings(map(subject_of, layers), []), key=str.casefold)
    words = [_words(name) for name in names]
    places = {word for path in scenes for word in _words(Part.of(path).file.stem)}
    is_placed = all(name & places for name in words)
    if len(names) < 2 or not all(words) or is_placed or re.search(r"\d", "".join(names)):
        return []
    if set.intersection(*words):
        raise InputError(
            f"{layers[0].name}: are {abridged(names)} several classes, or parts of one? Give their "
            "shapes a column 'class'."
        )
    return names


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", name.casefold()))
