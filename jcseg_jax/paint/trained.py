"""Which trained model a painter shows: one that `--model` gave, or one from its own masks."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from jcseg_jax.data.files import real_path
from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.errors import InputError
from jcseg_jax.paint.project import RUN, SAVED
from jcseg_jax.paint.state import State, Trained
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.checkpoint import read_manifest
from jcseg_jax.store.checksums import sha256
from jcseg_jax.store.runs import MODEL, model_in

_GIVEN = "given"


def manifest_checksum(run: Path) -> str | None:
    """It differs after each save, also of one model. None if there is no model."""
    with suppress(InputError):
        return sha256(model_in(run) / "manifest.json")
    return None


def manifest_of(run: Path) -> dict[str, Any]:
    names = (manifest := read_manifest(folder := model_in(run))).get("classes")
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise InputError(f"{folder}: its manifest is damaged. Copy it again.")
    return manifest


def resolution_of(run: Path) -> str | None:
    """That at which the model reads slides, if it knows one."""
    try:
        return ImageReading(**manifest_of(run).get("reading", {})).resolution
    except (TypeError, ValueError):
        raise InputError(f"{model_in(run)}: its manifest is damaged. Copy it again.") from None


def trained_in(run: Path, root: Path, values: list[int]) -> Trained:
    name = run.relative_to(root).as_posix() if root in run.parents else str(run)
    return Trained(run=name, values=values, checksum=manifest_checksum(run))


def at_start(state: State, root: Path, given: Path | None) -> State:
    """The same command again carries on where the last one stopped."""
    state = _brought_up_to_date(state, root)
    if given:
        run, shown = real_path(given), state.trained and state.trained.checksum
        mark = SAVED if run.is_relative_to(root / SAVED) else manifest_checksum(run)
        if mark != state.given:
            state = state if manifest_checksum(run) == shown else _with_model(state, root, run)
            state = state.changed(source="trained", given=mark)
        elif mark not in (SAVED, shown):
            log.warning(
                f"This folder started from {given}. It keeps the model that was trained since."
            )
    if state.trained and (run := root / state.trained.run).is_relative_to(root / SAVED):
        # Saving would change the model under its sliders, which would then count twice.
        shutil.rmtree(root / _GIVEN, ignore_errors=True)
        shutil.copytree(model_in(run), root / _GIVEN / MODEL)
        state = state.changed(trained=state.trained.changed(run=_GIVEN))
    if state.trained and state.trained.run != RUN:
        passed_over = manifest_checksum(root / RUN) or ""
        state = state.changed(trained=state.trained.changed(passed_over=passed_over))
    return state


def _brought_up_to_date(state: State, root: Path) -> State:
    """`jcseg train` may have run since, or the model may be gone."""
    trained, latest = state.trained, manifest_checksum(root / RUN)
    if trained and latest and trained.passed_over not in (None, latest):
        return _with_model(state, root, root / RUN)
    run = root / (trained.run if trained else RUN)
    if not (checksum := manifest_checksum(run)):
        if trained:
            log.warning(f"{run}: holds no model now, so the one from strokes is shown.")
        return state.changed(source="quick")
    if trained and trained.checksum in (None, checksum):
        return state.changed(trained=trained.changed(checksum=checksum))
    return _with_model(state, root, run)


def _with_model(state: State, root: Path, run: Path) -> State:
    manifest = manifest_of(run)
    state, values = state.with_named(manifest["classes"])
    if state.background is None and (index := manifest.get("background", -1)) in range(len(values)):
        state = state.changed(background=values[index])
    return state.with_trained(trained_in(run, root, values))
