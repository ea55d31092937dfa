"""LabelMe: one JSON file of shapes for each image, which may hold the image too."""

import base64
import hashlib
import json
import math
import os
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from functools import cache as cached
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.documents import format_of, parsing, read_json
from jcseg_jax.data.files import IMAGE_TYPES, find_files, real_path, tidy
from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.pairing.matching import LabelNames, image_finder, label_names, match_labels
from jcseg_jax.data.pairing.selection import SplitReader, example_of
from jcseg_jax.data.pairing.words import stem_key
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.drawing import (
    Drawing,
    DrawnExamples,
    Shape,
    label_text,
    load_drawings,
    make_drawing,
    png_mask,
)
from jcseg_jax.errors import InputError, abridged

# Our predictions carry a checksum under this key. LabelMe keeps a key that it does not know, and
# writes its own version and fields of shapes, so a file that a person has saved no longer fits it.
STAMP, VERSION = "jcseg_prediction", "5.0.1"
_LINE_WIDTH = 10  # LabelMe's own, for lines and points
_TURNED_BOXES = ("oriented_rectangle", "rotation")
_POLYGONS = ("polygon", *_TURNED_BOXES)


class _Author(IntEnum):
    MODEL = 0
    UNKNOWN = 1  # It has no stamp, but is otherwise as our predictions are.
    PERSON = 2


class _Sheet(NamedTuple):
    """What a LabelMe file holds."""

    drawing: Drawing
    stem: str = ""  # of its imagePath
    photo: Path | None = None  # where its imagePath leads, if there is such a file
    holds_image: bool = False
    author: _Author = _Author.PERSON


_Reader = Callable[[Path], _Sheet]


class _Files(NamedTuple):
    """A split's images and LabelMe files."""

    images: list[Path]  # those in its folder
    names: LabelNames
    photos: dict[Path, Path]  # the photo of each file, or the file itself if it holds that
    unpaired: LabelNames  # left to be paired by these names, as masks are


def load(settings: DataSettings, cache: Path) -> Dataset:
    parts = settings.splits()
    # The root is the training split, unless one is given or has been taken away.
    if not settings.test or "train" not in settings.model_fields_set:
        parts = {"train": SplitSettings()} | parts
    parts = {n: p.changed(labels=p.labels or p.images) for n, p in parts.items()}
    settings = settings.changed(**parts)
    read = cached(partial(_read_sheet, encoding=settings.encoding))
    files = {name: _find_photos(settings, name, read) for name in parts}
    paths = (path for part in files.values() for path in (*part.names, *part.photos))
    drawings = [read(path).drawing for path in dict.fromkeys(paths)]
    if all(drawing.error for drawing in drawings) and not settings.classes:
        empty = f"{settings.folder}: the splits hold no LabelMe JSON. Check the paths."
        raise InputError(drawings[0].error if drawings else empty)
    return load_drawings(settings, drawings, lambda split: _pair(split, files[split.name], read))


def _find_photos(settings: DataSettings, split: str, read: _Reader) -> _Files:
    part = settings.splits()[split]
    folder, labels = settings.folder / part.images, settings.folder / (part.labels or "")
    names = label_names(settings, labels, find_files(labels, (".json",)))
    images = find_files(folder, IMAGE_TYPES)
    photos, find = _by_image_path(names, images, read), image_finder(folder, images)
    # By the file's name, or else by the one that it states.
    for wanted in (names, {path: read(path).stem for path in names}):
        by_name = {}
        for path in [path for path in names if path not in photos]:
            with suppress(InputError):  # Its name may fit several.
                by_name[path] = find(wanted[path])
        claims = Counter([*photos.values(), *by_name.values()])
        for path, image in by_name.items():
            # Only a prediction that was moved may be for an image that another file labels.
            is_moved = read(path).author < _Author.PERSON and not read(path).photo
            if image and (is_moved or claims[image] == 1):
                photos[path] = image
    # A test split, or a part that has a format, may be read without the config's others.
    sharing = sum(other.labels == part.labels for _, other in settings.parts())
    is_shared = labels != folder and (split != "train" or part.format or sharing > 1)
    free = {stem_key(image.stem) for image in set(images).difference(photos.values())}
    unpaired = {p: name for p, name in names.items() if p not in photos and stem_key(name) in free}
    any_inside = bool(photos or unpaired)
    for path in [path for path in names if path not in photos and path not in unpaired]:
        if photo := read(path).photo:
            if not (is_shared and any_inside):
                photos[path] = photo
        elif read(path).holds_image:
            photos[path] = path
        elif not any_inside:
            unpaired[path] = names[path]  # All names may have a prefix or suffix.
    return _Files(images, names, photos | _saved_beside(photos, read), unpaired)


def _saved_beside(photos: dict[Path, Path], read: _Reader) -> dict[Path, Path]:
    """LabelMe saves beside the photo, even when it opened a file in another folder."""
    paired, beside = {real_path(path) for path, photo in photos.items() if photo != path}, {}
    for photo in (photo for photo in photos.values() if photo not in photos):
        path = photo.with_suffix(".json")
        if real_path(path) not in paired and format_of(path) == "labelme":
            stated = read(path).photo or photo  # It may be for `a.png`, and the photo `a.jpg`.
            if stated == photo or stated.with_suffix(".json") != path:
                beside[path] = photo
    return beside


def _by_image_path(names: LabelNames, images: list[Path], read: _Reader) -> dict[Path, Path]:
    """Unless the file was copied or renamed along with another image."""
    known = {real_path(image): image for image in images} | {image: image for image in images}
    beside = {image.with_suffix("") for image in images}
    stems, photos = {stem_key(image.stem) for image in images}, {}
    for path, name in names.items():
        stated, stem = read(path).photo, stem_key(name)
        if not (photo := stated and (known.get(stated) or known.get(real_path(stated)))):
            continue
        if path.with_suffix("") in beside:
            fits = photo.with_suffix("") == path.with_suffix("")
        else:
            # Predictions for images of one stem are numbered.
            fits = stem not in stems or stem_key(photo.stem) in (stem, re.sub(r"-\d+$", "", stem))
        if fits:
            photos[path] = photo
    return photos


def _pair(split: SplitReader, files: _Files, read: _Reader) -> DrawnExamples:
    """A photo that is not in the split's folder gets a place there, under its file's name."""
    if files.names and not (files.images or files.photos):
        raise InputError(
            f"{min(files.names)}: holds no image, and its imagePath leads to none. Set the images "
            f"of data.{split.name} to the photos' folder, and its labels to the JSON files'."
        )
    photos, inside = files.photos, set(files.images)
    rivals = {}  # the files for each place
    by_photo = grouped(photos, lambda p: photos[p] if photos[p] in inside else real_path(photos[p]))
    for paths in by_photo.values():
        if (place := photos[paths[0]]) not in inside:
            suffix = ".png" if place in photos else place.suffix
            place = split.images / f"{files.names[paths[0]]}{suffix}"
        rivals[place] = paths
    examples = split.select(sorted({*inside, *rivals}))
    # A list's second column overrules what the files say.
    listed = split.listed_labels
    settled = {e.name for e in examples if Path(e.source) in rivals and e.name not in listed}
    names = files.names | files.unpaired if listed else files.unpaired
    pairs = match_labels(split, [e for e in examples if e.name not in settled], names)
    for example in (example for example in examples if example.name in settled):
        pairs.append((example, _choose(split.dataset, rivals[Path(example.source)], files, read)))
    for example, path in sorted(pairs, key=lambda pair: Path(pair[0].source)):
        if path and read(path).author == _Author.MODEL:
            split.dataset.findings.add("Predictions that nobody has corrected are used", path)
        if (place := Path(example.source)) not in inside and place in rivals:
            split.dataset.accounted.add(photo := photos[rivals[place][0]])
            example = example_of(photo, example.name, tags=example.tags)
            if photo in photos:
                embedded = partial(_embedded, photo, split.settings.encoding)
                example = replace(example, file=PictureFile(photo, embedded))
        yield example, read(path).drawing if path else None


def _choose(dataset: Dataset, paths: list[Path], files: _Files, read: _Reader) -> Path:
    """A person's file beats a prediction. Then the config's folder counts, and then the name."""
    stem = stem_key(files.photos[paths[0]].stem)
    ranks = {p: (read(p).author, p in files.names, stem_key(p.stem) == stem) for p in paths}
    best = max(paths, key=ranks.__getitem__)
    if len(equals := [path for path in paths if ranks[path] == ranks[best]]) > 1:
        dataset.problems.append(f"{abridged(equals)}: are all for one image. Keep one of them.")
    dataset.accounted.update(paths)
    for path in set(paths) - {best}:
        finding = "Not used, as another file labels the same image"
        if read(path).author < read(best).author:
            finding = "Predictions that are not used, as a person's file labels the same image"
        dataset.findings.add(finding, path)
    return best


def checksum(content: dict[str, Any]) -> str:
    text = json.dumps([content.get("version"), content["shapes"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _read_sheet(path: Path, encoding: str | None) -> _Sheet:
    """A broken file has a drawing with an error, as it is a problem only if an image needs it."""
    try:
        content = read_json(path, encoding)
        with parsing(path, "LabelMe JSON"):
            size = content.get("imageHeight"), content.get("imageWidth")
            drawing = make_drawing(path, content["shapes"], _shape, size)
            stated = PureWindowsPath(content.get("imagePath") or "")
            holds_image, author = bool(content.get("imageData")), _Author.PERSON
            if STAMP in content and content[STAMP] == checksum(content):
                author = _Author.MODEL
            elif STAMP not in content and content.get("version") == VERSION and holds_image:
                author = _Author.UNKNOWN
            return _Sheet(drawing, tidy(stated.stem), _photo(path, stated), holds_image, author)
    except InputError as error:
        return _Sheet(Drawing(str(path), error=str(error)))


def _photo(file: Path, stated: PureWindowsPath) -> Path | None:
    # A file is not to make us call another machine, as `\\host\share` would on Windows.
    if stated.suffix.lower() not in IMAGE_TYPES or stated.drive.startswith("\\"):
        return None
    # `..` out of a linked folder may mean the parent of the link, or of its target.
    folders = file.parent, real_path(file.parent)
    paths = (os.path.normpath(folder / stated.as_posix()) for folder in folders)
    return next((Path(path) for path in paths if os.path.isfile(path)), None)


def _embedded(path: Path, encoding: str | None) -> bytes:
    return base64.b64decode(read_json(path, encoding)["imageData"].rpartition(",")[2])


def _shape(entry: dict[str, Any]) -> Shape:
    label, points = label_text(entry["label"]), spans.as_points(entry["points"])
    kind = tidy(entry.get("shape_type") or "polygon").casefold()
    if not len(points):
        raise ValueError("it has no points")
    if kind == "mask":
        encoded, (left, top) = entry["mask"], map(int, points[0])
        return Shape(label, lambda size: spans.stencil(png_mask(encoded), left, top, size))
    if kind not in (*_POLYGONS, "rectangle", "circle", "point", "line", "linestrip"):
        raise ValueError(f"'{kind}' is no known shape")
    return Shape(
        label, partial(_outline, kind, points), is_box=kind in ("rectangle", *_TURNED_BOXES)
    )


def _outline(kind: str, points: np.ndarray, size: spans.Size) -> spans.Spans:
    """Drawn by Pillow, as LabelMe's own exports are, on a canvas no larger than the shape."""
    radius = math.dist(*points) if kind == "circle" else _LINE_WIDTH / 2
    if kind in _POLYGONS and len(points) < 3:
        raise ValueError("it has fewer than 3 points")
    if radius > 4 * max(size) + _LINE_WIDTH:
        raise ValueError("it is far larger than its image")
    low = np.floor(points.min(axis=0) - radius - 2).clip(0, size[::-1]).astype(int)
    high = np.ceil(points.max(axis=0) + radius + 2).clip(0, size[::-1]).astype(int)
    canvas = Image.new("L", tuple((high - low).tolist()))
    pen, moved = ImageDraw.Draw(canvas), points - low
    if kind in _POLYGONS:
        pen.polygon(moved.ravel().tolist(), fill=1, outline=1)
    elif kind == "rectangle":
        pen.rectangle([*moved.min(axis=0), *moved.max(axis=0)], fill=1)
    elif kind in ("circle", "point"):
        pen.circle(moved[0].tolist(), radius, fill=1)
    else:
        pen.line(moved.ravel().tolist(), fill=1, width=_LINE_WIDTH)
    return spans.stencil(np.asarray(canvas).view(bool), low[0], low[1], size)
