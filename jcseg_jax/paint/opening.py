"""Opens a painter on a folder or on a session's sketch. Nothing here waits for JAX."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from natsort import natsorted, ns
from pydantic_core import to_jsonable_python

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.files import apply_overrides, load_config
from jcseg_jax.config.settings import Config
from jcseg_jax.data.files import IMAGE_TYPES, find_files, is_folder, real_path
from jcseg_jax.data.inputs import images_in
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.slides import USUAL_RESOLUTION
from jcseg_jax.data.tracking import Checksums
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.images import Images
from jcseg_jax.interactive.sketch import Sketch
from jcseg_jax.paint import importing, trained
from jcseg_jax.paint.following import entries_of, follow
from jcseg_jax.paint.gallery import Gallery, named, present_names
from jcseg_jax.paint.importing import Finding
from jcseg_jax.paint.messages import Notes
from jcseg_jax.paint.painter import Painter
from jcseg_jax.paint.project import COPIES, FOLDER_NAME, Project
from jcseg_jax.paint.state import DEFAULT_CLASSES, State
from jcseg_jax.paint.workspace import Workspace
from jcseg_jax.runtime.progress import log

_CHECKSUMS, _TRIED_IMAGES = ".checksums.json", 3
_READING = {"bands", "intensity_range", "insist", "resolution"}  # of `data`, which a user may set
_OURS = {"output", "overwrite", "supervision", "distributed"}
# The other settings are for the full model alone.
_QUICK = {"recipe", "features", "pixels", "cache", "cache_gb", "memory_gb", "seed", "data"}


def paint_folder(
    folder: Path, out: Path | None = None, model: Path | None = None, overrides: Sequence[str] = ()
) -> Painter:
    if not is_folder(folder):
        raise InputError(f"{folder}: is not a folder. Give one that holds images.")
    folder = real_path(folder)
    root = real_path(out or folder / FOLDER_NAME)
    if folder.is_relative_to(root):
        raise InputError(f"{root}: holds the images. Choose a folder of its own with --out.")
    # A wrong model or setting is refused before a folder is made.
    if model:
        trained.manifest_of(model)
    _with_overrides({}, overrides)
    no_images = InputError(f"{folder}: holds no images that the painter can show. Check the path.")
    with ExitStack() as on_failure:
        notes = on_failure.enter_context(closing(Notes()))
        pictures = importing.pictures_in(folder)
        if not pictures and not find_files(folder, (".json",)):
            raise no_images
        project = on_failure.enter_context(closing(Project(root, folder)))
        state, finding = _with_labels(project, folder, pictures)
        state = _with_classes(trained.at_start(state, root, model))
        files = importing.without_labels(folder, pictures, state.label_files)
        files += find_files(root / COPIES, IMAGE_TYPES) if (root / COPIES).is_dir() else []
        if not files:
            raise no_images
        if model and state.given != project.state.given:
            overrides = [*_at_resolution_of(model, files, state), *overrides]
        settings = _with_overrides(state.settings, overrides)
        given = {override.partition("=")[0].strip() for override in overrides}
        if earlier := [f"{key}={text}" for key, text in _as_typed(settings) if key not in given]:
            log.warning(f"This folder remembers {' '.join(earlier)}. --set KEY=null forgets one.")
        config = _config_of({key: settings[key] for key in settings.keys() & _QUICK})
        gallery = _gallery(files, folder, root, state, config.data)
        if settings["data"] != state.settings.get("data", {}):
            _try_reading(gallery.images)
        follow(project, gallery, state.changed(settings=settings))
        workspace = Workspace(Sketch(gallery.images, config), project, gallery, finding, notes)
        on_failure.pop_all()
    return Painter(workspace)


def open_sketch(sketch: Sketch, settings: Mapping[str, Any], root: Path) -> Workspace:
    """The sketch gets the strokes that the folder holds."""
    if callable(sketch.config.features.backbone):
        raise InputError(
            "features.backbone: the painter keeps its settings in a file, which cannot hold a "
            "function. Paint with a named backbone, and give the masks to fit."
        )
    images, data = sketch.images, settings["data"]
    settings = {**settings, "data": {key: data[key] for key in data.keys() & _READING}}
    with ExitStack() as on_failure:
        notes = on_failure.enter_context(closing(Notes()))
        project = on_failure.enter_context(closing(Project(root, images.folder)))
        state = project.state.changed(settings=_with_overrides(to_jsonable_python(settings), ()))
        state = state if sketch.painting.legend.classes else _with_classes(state)
        gallery = Gallery(images, images.folder, root / COPIES, Checksums(root / _CHECKSUMS))
        follow(project, gallery, trained.at_start(state, root, None))
        workspace = Workspace(sketch, project, gallery, Finding(None, state.listing), notes)
        for index in workspace.snapshot().to_recall:
            workspace.recall(index)
        on_failure.pop_all()
    return workspace


def _at_resolution_of(model: Path, files: list[Path], state: State) -> list[str]:
    """The override that cuts slides as the model reads them, unless some are painted already."""
    painted = (Path(entry.name) for entry in entries_of(state) if entry.record.has_labels)
    if not (resolution := trained.resolution_of(model)):
        return []
    if any(Part.named(path).downsample for path in painted):
        return []
    has_slides = any(header_of(file).is_slide for file in files)
    return [f"data.resolution={resolution}"] * has_slides


def _with_classes(state: State) -> State:
    return state if state.classes else state.with_named(DEFAULT_CLASSES)[0]


def _with_labels(project: Project, folder: Path, pictures: list[Path]) -> tuple[State, Finding]:
    """Looks for labels, unless all were copied and no file has changed since."""
    state, listing = project.state, importing.listing_of(folder)
    if listing == state.listing:
        return state, Finding(None, listing)
    try:
        existing = importing.find_labels(folder, project.root / COPIES)
        finding = Finding(existing, listing if not existing or existing.is_settled else None)
    except InputError as error:
        log.warning(f"The folder seems to have labels, which are left out for now. {error}")
        existing, finding = None, Finding()
    labels = {
        *importing.label_files(folder, pictures, existing),
        *(() if existing else state.label_files),
    }
    state = state.changed(label_files=sorted(labels - state.labelled.keys()))
    if existing and existing.reading and project.is_new:
        state = state.changed(settings={"data": existing.reading})
    if existing and not state.classes:
        state = state.with_named(existing.classes)[0]
    return state, finding


def _gallery(
    files: list[Path], folder: Path, root: Path, state: State, data: DataSettings
) -> Gallery:
    """No file is cut into other images than those that were painted."""
    checksums, by_name = Checksums(root / _CHECKSUMS), named(files, folder, root / COPIES)
    entries = [entry for entry in entries_of(state) if entry.record.has_labels]
    known = [(entry.name, entry.record.content) for entry in entries if entry.record.content]
    names = [*present_names(known, by_name, checksums).values()]
    painted = {folder / n for n in names + [e.name for e in entries if not e.record.content]}
    paths = images_in(files, bool(data.bands), None, painted, data.resolution or USUAL_RESOLUTION)
    levels = {part.file: part.downsample for part in map(Part.of, paths) if part.downsample}
    for part in map(Part.of, sorted(painted)):
        if part.downsample and levels.get(part.file, part.downsample) != part.downsample:
            raise InputError(
                f"data.resolution: would cut {part.file} into other windows than those that are "
                "painted. Leave it as it was, or use another --out."
            )
    stacks = {part.file for part in map(Part.of, painted) if part.slice is not None}
    if data.bands and (flattened := stacks.intersection(paths) - painted):
        raise InputError(
            f"data.bands: would take the slices of {min(flattened)} for the bands of one image, "
            "and they are painted as slices. Use --set data.bands=null, or another --out."
        )
    # img2 comes before img10. A map's windows stay in the order of their rows.
    depth = len(folder.parts)
    paths = natsorted(paths, lambda path: Part.of(path).file.parts[depth:], alg=ns.IGNORECASE)
    return Gallery(Images(paths, data), folder, root / COPIES, checksums)


def _try_reading(images: Images) -> None:
    """So that a setting under which no image can be read is not remembered."""
    errors = []
    for index in range(0, len(images), -(-len(images) // _TRIED_IMAGES)):
        try:
            images.read(index)
            return
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _with_overrides(earlier: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Checked, and with paths that hold from any folder. A key that is set to null is dropped."""
    values = json.loads(json.dumps(earlier))
    apply_overrides(values, overrides)
    values = _without_nulls(values)
    data = values["data"] = values.get("data") or {}
    if not isinstance(data, dict):
        raise InputError("data: expected keys, as in --set data.bands=[4,3,2].")
    for key in [*(values.keys() & _OURS), *(f"data.{key}" for key in data.keys() - _READING)]:
        raise InputError(f"{key}: is set by the painter. Leave it out.")
    config = _config_of(values)
    if config.cache:
        values["cache"] = str(config.cache)
    if config.features.weights:
        if overrides and not config.features.weights.exists():
            raise InputError(f"features.weights: {config.features.weights} does not exist.")
        values["features"]["weights"] = str(config.features.weights)
    if config.features.backbone:
        values["features"]["backbone"] = config.features.backbone
    return values


def _config_of(settings: dict[str, Any]) -> Config:
    return load_config({"output": "."} | settings)


def _without_nulls(values: dict[str, Any]) -> dict[str, Any]:
    given = {key: value for key, value in values.items() if value is not None}
    return {k: _without_nulls(v) if isinstance(v, dict) else v for k, v in given.items()}


def _as_typed(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _as_typed(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", re.sub("'|(?<=,) ", "", str(value))
