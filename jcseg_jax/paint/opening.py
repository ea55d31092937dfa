"""Opens a painter on a folder or on a session. Nothing here waits for JAX."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic_core import to_jsonable_python

from jcseg_jax.config.files import apply_overrides, load_config
from jcseg_jax.config.settings import Config
from jcseg_jax.data.files import IMAGE_TYPES, find_files, real_path
from jcseg_jax.data.inputs import images_in
from jcseg_jax.errors import InputError
from jcseg_jax.paint.existing import find_labels, label_files, pictures_in, without_labels
from jcseg_jax.paint.gallery import Gallery, content_digest
from jcseg_jax.paint.painter import Notes, Painter
from jcseg_jax.paint.project import COPIES, FOLDER_NAME, Project
from jcseg_jax.paint.state import State
from jcseg_jax.paint.workspace import Workspace
from jcseg_jax.runtime.progress import log
from jcseg_jax.session.images import Images

if TYPE_CHECKING:
    from jcseg_jax.session.session import Session

_FIRST_CLASSES = ("background", "object")
_READING = ("bands", "intensity_range")
_OURS = ("output", "overwrite", "supervision", "distributed")


def paint_folder(
    folder: Path, out: Path | None = None, model: Path | None = None, overrides: Sequence[str] = ()
) -> Painter:
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder. Give one that holds images.")
    folder, trained = real_path(folder), model and _classes_of(model)
    root = real_path(out or folder / FOLDER_NAME)
    if root == folder or root in folder.parents:
        raise InputError(f"{root}: holds the images. Choose a folder of its own with --out.")
    _settings({}, overrides)
    with _noting() as notes:
        pictures = pictures_in(folder)
        if not pictures and not find_files(folder, (".json",)):
            raise _no_images(folder)
        with _opened(root, folder) as project:
            state, existing = project.state, None
            if project.is_new or state.importing is not None:
                existing = find_labels(folder, root / COPIES)
            if project.is_new:
                names = existing.classes if existing else []
                state = state.with_named(names)[0].changed(
                    importing=names,
                    label_files=label_files(folder, pictures, existing),
                    settings={"data": existing.reading} if existing and existing.reading else {},
                )
            elif existing and existing.classes != state.importing:
                log.warning("The folder's classes have changed, so no more labels are copied.")
                existing = None
            if model and trained:
                state, values = state.with_named(trained)
                state = state.with_trained(str(real_path(model)), values)
            state = _with_classes(state).changed(settings=_settings(state.settings, overrides))
            files = without_labels(folder, pictures, state.label_files)
            files += find_files(root / COPIES, IMAGE_TYPES) if (root / COPIES).is_dir() else []
            if not files:
                raise _no_images(folder)
            data, painted = _config(state.settings).data, {folder / name for name in state.records}
            images = Images(images_in(files, bool(data.bands), whole=painted), data)
            workspace = _workspace(project, Gallery(images, folder, root / COPIES), state, existing)
            return Painter(workspace, lambda: _session(images, state.settings), notes)


def paint_session(session: "Session", root: Path) -> Painter:
    images = session._images
    with _noting() as notes, _opened(root, images.folder) as project:
        settings = dict(session._settings)
        data = (settings.pop("data", None) or {}) | settings
        for key in (*_READING, "void", "instances"):
            settings.pop(key, None)
        settings["data"] = {key: data[key] for key in _READING if data.get(key) is not None}
        state = project.state.changed(settings=_settings(to_jsonable_python(settings), ()))
        state = state if session.classes else _with_classes(state)
        gallery = Gallery(images, images.folder, root / COPIES)
        workspace = _workspace(project, gallery, state, None)
        workspace.link.session = session
        for index in workspace.scene().to_recall:
            workspace.recall(index)
        return Painter(workspace, lambda: session, notes)


def folder_for(session: "Session") -> Path:
    """Beside a folder's images, or else here, under a name that other images will not get."""
    if folder := session._images.folder:
        return folder / FOLDER_NAME
    return Path(f"{FOLDER_NAME}-{content_digest(session._images, 0)[:6]}")


def _workspace(project: Project, gallery: Gallery, state: State, existing: Any) -> Workspace:
    project.present = gallery
    project.commit(state)
    return Workspace(project, gallery, existing)


def _session(images: Images, settings: Mapping[str, Any]) -> "Session":
    """The other settings are for the full model alone."""
    from jcseg_jax.session.session import Session

    wanted = ("recipe", "features", "cache", "cache_gb", "memory_gb", "seed", "data")
    own = {key: value for key, value in settings.items() if key in wanted}
    pixels = {k: v for k, v in (settings.get("pixels") or {}).items() if k in ("scale", "views")}
    return Session(images, [], **own, pixels=pixels)  # type: ignore[arg-type]


def _settings(earlier: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Checked, and with paths that hold from any folder."""
    values = json.loads(json.dumps(earlier))
    apply_overrides(values, overrides)
    data = values["data"] = values.get("data") or {}
    if not isinstance(data, dict):
        raise InputError("data: expected keys, as in --set data.bands=[4,3,2].")
    for key in [*(values.keys() & _OURS), *(f"data.{k}" for k in data.keys() - set(_READING))]:
        raise InputError(f"{key}: is set by the painter. Leave it out.")
    config = _config(values)
    if config.cache:
        values["cache"] = str(config.cache)
    if config.features.weights:
        values["features"]["weights"] = str(config.features.weights)
    return values


def _config(settings: Mapping[str, Any]) -> Config:
    return load_config({"output": ".", "data": {}} | dict(settings))


def _with_classes(state: State) -> State:
    return state if state.classes else state.with_named(list(_FIRST_CLASSES))[0]


def _classes_of(run: Path) -> list[str]:
    from jcseg_jax.store import checkpoint  # Slow to import.

    folder = run if checkpoint.exists(run) else run / "model"
    if not checkpoint.exists(folder):
        raise InputError(f"{run}: holds no trained model. Give the `output` folder of a run.")
    names = checkpoint.read_manifest(folder).get("classes")
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise InputError(f"{folder}: its manifest is damaged. Copy it again.")
    return names


def _no_images(folder: Path) -> InputError:
    return InputError(f"{folder}: holds no images that the painter can show. Check the path.")


@contextmanager
def _opened(root: Path, images: Path | None) -> Iterator[Project]:
    """Closes it again if the block fails."""
    try:
        project = Project(Path(os.path.abspath(root)), images)
    except OSError as error:
        raise InputError(
            f"{root}: cannot be written ({error.strerror}). Choose another folder with --out."
        ) from None
    try:
        yield project
    except BaseException:
        project.close()
        raise


@contextmanager
def _noting() -> Iterator[Notes]:
    notes = Notes()
    try:
        yield notes
    except BaseException:
        log.removeFilter(notes)
        raise
