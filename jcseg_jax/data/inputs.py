"""The image files that a command's paths stand for."""

import math
import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from jcseg_jax.data.files import (
    IMAGE_TYPES,
    VECTOR_TYPES,
    VIDEO_TYPES,
    find_files,
    is_broken_link,
    is_folder,
    is_zarr,
    real_path,
    type_of,
    zarr_files,
)
from jcseg_jax.data.pairing.strays import UNREADABLE_TYPES
from jcseg_jax.data.rasters.band_files import band_files, refuse_unnamed_bands, scenes_among
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.local import files_behind, side_file
from jcseg_jax.data.rasters.maps import LARGE_MAP
from jcseg_jax.data.rasters.parts import Part, is_part
from jcseg_jax.data.rasters.raster import decoding
from jcseg_jax.data.rasters.slides import at_resolution, scene_at
from jcseg_jax.data.rasters.stack_files import (
    exported_volumes,
    separate_planes,
    stack_files,
    whole_stacks,
)
from jcseg_jax.data.rasters.stacks import slices_of
from jcseg_jax.data.rasters.window import even_windows
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.extras import has
from jcseg_jax.runtime.progress import log

_WINDOW_SIDE = 1400
_PLAIN = (".jpg", ".jpeg", ".png")  # too common to open each of thousands
# GDAL's side files and drafts, and what is surely no picture.
_NO_MAPS = (".ovr", ".msk", ".aux", ".part", ".bak", ".xml", ".json", ".txt", ".csv")


def find_images(inputs: Sequence[Path], output: Path | None = None) -> tuple[list[Path], list[str]]:
    """Each file once, and a message for each input that has none."""
    files, failures = dict[Path, Path](), []
    for path in inputs:
        images = _images_below(path) if is_folder(path) else [path]
        if output and is_folder(path) and real_path(path) in (results := real_path(output)).parents:
            # Earlier predictions below the input folder are not inputs.
            images = [file for file in images if results not in real_path(file).parents]
        if not images:
            failures.append(f"{path}: holds no images. Check the path.")
        for file in images:
            if is_broken_link(file):
                failures.append(f"{file}: is a link that leads nowhere. Repair it or remove it.")
            else:
                # A linked file counts under its own name, which its results get.
                files.setdefault(real_path(file.parent) / file.name, file)
    return list(files.values()), failures


def maps_below(folder: Path) -> list[Path]:
    """Under any extension."""
    files = (path for path in find_files(folder, None) if path.suffix.lower() not in _NO_MAPS)
    return [path for path in files if header_of(path).is_map]


def images_in(
    files: Sequence[Path],
    pages_are_bands: bool,
    bands: int | None = None,
    whole: Collection[Path] = (),
    resolution: str | None = None,
) -> list[Path]:
    """Each slice of a stack, each scene of one-band files, and each window of a large scene.

    A model says how many `bands` it reads. The files that are to stay `whole` do so. A slide is
    cut at the `resolution`, and its windows of glass alone are left out, unless they are to stay.
    """
    images, whole = [], {*whole, *separate_planes(files, whole)}
    for path in scenes_for(files, bands, whole):
        parts = [path]
        with suppress(InputError):  # Reading it will tell.
            if path not in whole and path.suffix.lower() not in _PLAIN:
                windows = _with_data(windows_of(path, resolution), whole)
                parts = windows or slices_of(path, pages_are_bands)
        images += parts
    return images


def scenes_for(
    files: Sequence[Path], bands: int | None, known: Collection[Path] = ()
) -> list[Path]:
    """A model of one band is given one-band files one by one. Some files are `known` as scenes."""
    if skipped := exported_volumes(files):
        log.warning(f"Skipped, as pictures of their names lie beside them: {abridged(skipped)}.")
    files = whole_stacks(files, separate_planes(files, known).__contains__)
    if not ((bands is None or bands > 1) and has("rasterio")):
        return [*files]
    refuse_unnamed_bands(scenes := scenes_among(files), known)
    used = {*scenes, *(file for scene in scenes if is_part(scene) for file in _pixel_files(scene))}
    if extras := [file.name for file in files if file not in used]:
        log.warning(f"Skipped, as they are a scene's preview or quality: {abridged(extras)}.")
    return scenes


def files_of(path: Path) -> list[Path]:
    """All that an image is read from: its bands' files, their side files and a VRT's sources."""
    files = set[Path]()
    for file in _pixel_files(path):
        sides = side_file(file, ".msk"), side_file(file, ".aux.xml")
        files.update(filter(None, [file, *sides]))
        if header_of(file).is_map and has("rasterio"):
            with decoding(file, "a map"):
                files.update(
                    filter(None, [side_file(file.with_suffix(""), ".prj"), *files_behind(file)])
                )
    return sorted({Path(os.path.abspath(file)) for file in files})


def _pixel_files(path: Path) -> list[Path]:
    if is_zarr((part := Part.of(path)).file):
        return zarr_files(part.file)
    return band_files(part.file) if part.all_bands else stack_files(part.file)


def windows_of(path: Path, resolution: str | None = None) -> list[Path]:
    """None unless it is all of a large scene, or of a slide."""
    if (part := Part.of(path)).window or path.suffix.lower() in _PLAIN:
        return []
    header = header_of(part.file)
    is_small = header.shape and not part.all_bands and math.prod(header.shape) <= LARGE_MAP
    if (is_small and not header.is_slide) or not (header.is_scene and has("rasterio")):
        return []
    scene = scene_at(at_resolution(path, resolution))
    is_cut = header.is_slide or math.prod(scene.shape) > LARGE_MAP
    windows = even_windows(scene.shape, _WINDOW_SIDE) if is_cut else []
    return [Part.of(scene.path)._replace(window=window).path for window in windows]


def _with_data(windows: list[Path], kept: Collection[Path]) -> list[Path]:
    if not windows:
        return []
    scene, boxes = scene_at(windows[0]), {path: Part.named(path).window for path in windows}
    empty = {path for path, box in boxes.items() if box and scene.is_empty(box)}
    return [path for path in windows if path in kept or path not in empty] or windows[:1]


def _images_below(folder: Path) -> list[Path]:
    """A phone keeps a short video beside each photo, so videos count only where they are alone."""
    every = find_files(folder, None)

    def of_type(types: Sequence[str]) -> list[Path]:
        return [path for path in every if type_of(path) in types]

    def is_image(path: Path) -> bool:
        kind = type_of(path)
        return kind in IMAGE_TYPES or (kind not in _NO_MAPS and header_of(path).is_scene)

    images, videos = list(filter(is_image, every)), of_type(VIDEO_TYPES)
    if unread := sorted({*of_type(UNREADABLE_TYPES)} - {*images, *of_type(VECTOR_TYPES)}):
        log.warning(f"Skipped, as their type cannot be read: {abridged(unread)}.")
    if images and videos:
        log.warning(f"Skipped these videos, as they lie among images: {abridged(videos)}.")
    return images or videos


def failure(path: Path, error: InputError) -> str:
    return str(error) if str(path) in str(error) else f"{path}: {error}"


def refuse_failures(failures: Sequence[str]) -> None:
    if failures:
        raise InputError("These inputs were skipped:\n  " + "\n  ".join(failures))
