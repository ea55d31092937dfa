"""Labels in pixels have no place to tell their slide by, so they are named after it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.files import IMAGE_TYPES, FileIndex, find_files
from jcseg_jax.data.geo.labels import Shapes
from jcseg_jax.data.grouping import grouped
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.slides import USUAL_RESOLUTION, at_resolution, scene_at
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.store.outputs import LEDGER

_TYPES = "|".join(map(re.escape, (*IMAGE_TYPES, ".ome", ".btf", ".tf8")))
# QuPath calls an image by its file, as in `a.ome.tif`, or `a.ome.tif - Image0`.
_AFTER_STEM = re.compile(rf"(?i)(?:{_TYPES})+(?: - .*)?$")
_LABELS = re.compile(r"(?i)(?:^|[-_. ]+)(?:annotation|detection|label|object|roi|aoi)s?$")
# A class is to be this many pixels wide. No coarser pixels show the texture of a tissue.
_NARROWEST, _MICROMETRES = 16, (2, 1, 0.5, 0.25, 0.125)
Files = Mapping[str, Sequence[Path]]  # by splits


class LabelledSlides:
    """Attributes:
    homes: The slide of each file of labels or of areas.
    resolution: The given one, or that which the training polygons need. None without sizes.
    scenes: Each split's labelled slides, at that resolution.
    """

    def __init__(
        self,
        images: Files,
        labels: Files,
        areas: Sequence[Path],
        layers: Sequence[Shapes],
        resolution: str | None,
        notes: list[str],
    ) -> None:
        pairs = {split: images_of(labels[split], images[split]) for split in labels}
        self.homes = _joined(pairs, images, labels, notes)
        slides = sorted({*self.homes.values()})
        self.homes |= images_of([path for path in areas if path not in self.homes], slides)
        sizes = {slide: (scene_at(slide).pixel_size or PixelSize()).metres for slide in slides}
        if any(sizes.values()) and (unsized := [slide for slide in slides if not sizes[slide]]):
            raise InputError(
                f"{unsized[0]}: states no pixel size, and other slides do, so they cannot be read "
                "alike. Export it with its size."
            )
        trained = pairs.get("train", {})
        drawn = [
            (s, size[1]) for s in layers if s.path in trained if (size := sizes[trained[s.path]])
        ]
        resolution = resolution or resolution_for(drawn) or USUAL_RESOLUTION
        self.resolution = resolution if any(sizes.values()) else None
        scenes = {slide: scene_at(at_resolution(slide, resolution)) for slide in slides}
        self.scenes: dict[str, list[Scene]] = {
            split: [scenes[slide] for slide in sorted({*pairs[split].values()})] for split in pairs
        }
        if known := {
            (s.pixel_size.width, s.pixel_size.unit) for s in scenes.values() if s.pixel_size
        }:
            shown = abridged(dict.fromkeys(f"{side:.3g} {unit}" for side, unit in sorted(known)))
            notes.append(
                f"The slides are read with pixels of {shown}, which data.resolution changes. "
                "Where empty glass is found, it is not learned, whatever is drawn on it."
            )


def files_below(folder: Path) -> list[Path]:
    """Or the one file. Not what `jcseg predict` wrote, which is named after the images too."""
    files = find_files(folder, None) if folder.is_dir() else [folder]
    below = {up for path in files for up in path.parents if folder in up.parents}
    results = {up for up in below if (up / LEDGER).exists()}
    return [path for path in files if results.isdisjoint(path.parents)]


def images_among(files: Iterable[Path]) -> list[Path]:
    """The slides. Where there is neither a slide nor a map, the flat pictures."""
    headers = {path: header_of(path) for path in files}
    if any(header.is_scene for header in headers.values()):
        return [path for path, header in headers.items() if header.is_slide]
    pictures = (path for path in headers if path.suffix.lower() in IMAGE_TYPES)
    return [path for path in pictures if headers[path].driver and not headers[path].may_be_stack]


def images_of(labels: Sequence[Path], images: Sequence[Path]) -> dict[Path, Path]:
    """The image that each file of labels is named after. A lone pair needs no common name."""

    def name(path: Path, stem: str) -> str:
        return f"{path.parent.as_posix()}/{_AFTER_STEM.sub('', stem)}.tif"

    index = FileIndex((name(path, path.name), path) for path in images)
    beside, pairs = grouped(images, lambda path: path.parent), dict[Path, Path]()
    for path in labels:
        image = index.find(name(path, path.stem))
        image = image or index.find(name(path, _LABELS.sub("", path.stem)))
        if not image and _LABELS.fullmatch(path.stem) and len(beside[path.parent]) == 1:
            image = beside[path.parent][0]
        pairs |= {path: image} if image else {}
    return pairs or ({labels[0]: images[0]} if len(labels) == len(images) == 1 else {})


def resolution_for(layers: Iterable[tuple[Shapes, float]]) -> str | None:
    """The coarsest that suits all classes' polygons. Each layer has its pixels' size in metres."""
    import shapely

    totals = defaultdict[int, np.ndarray](lambda: np.zeros(2))
    for layer, metres in layers:
        sizes = shapely.area(layer.shapes) * metres**2, shapely.length(layer.shapes) * metres
        for label, area, outline in zip(layer.labels, *sizes, strict=True):
            if area and label != VOID:
                totals[label] += area, outline
    if not (widths := [2e6 * area / outline for area, outline in totals.values()]):
        return None
    fitting = (side for side in _MICROMETRES if _NARROWEST * side <= min(widths))
    return f"{next(fitting, _MICROMETRES[-1]):g}um"


def _joined(
    pairs: Mapping[str, dict[Path, Path]], images: Files, labels: Files, notes: list[str]
) -> dict[Path, Path]:
    """The pairs of all splits, with a note on the files that are in none."""
    homes = dict(chain.from_iterable(split.items() for split in pairs.values()))
    for split, ours in pairs.items():
        if stray := [p for p in ours if homes[p] != ours[p]] if ours else labels[split]:
            first = images[split][0]
            raise InputError(
                f"{stray[0]}: is in pixels, and its name does not tell its image. Name each file "
                f"as one image, as in {first.stem}.geojson for {first.name}."
            )
    for files, lack in ((labels, "they are named after no image"), (images, "they have no labels")):
        if unused := sorted({*chain(*files.values())} - {*homes, *homes.values()}):
            notes.append(f"Left out, as {lack}: {abridged(unused)}.")
    return homes
