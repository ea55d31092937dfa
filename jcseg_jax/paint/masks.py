"""The images' masks, and objects as grey PNGs, and their steps for Undo and Redo."""

import json
import time
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
from PIL import Image

from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.errors import InputError
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.objects import MOST_OBJECTS, Mask
from jcseg_jax.paint.project import MASKS, OBJECTS, Project
from jcseg_jax.paint.state import MAX_VALUE, Record, new_id
from jcseg_jax.store.atomic import drafting, move, remove_stale_drafts, replacing
from jcseg_jax.store.checksums import digest

UNDO_STEPS, _UNDO_BYTES, _STORED_BYTES, _REMEMBERED_EDITS = 100, 64 << 20, 2 << 20, 200
_HISTORIES, _IMPORTED = ".history", ".imported"
_KEPT_IMAGES, _KEPT_BYTES = 64, 256 << 20
_ON_DISK = np.append(np.arange(MAX_VALUE + 1), 0).astype(np.uint8)
_IN_MEMORY = np.append(VOID, np.arange(1, MAX_VALUE + 1))
_NUMBERS_ON_DISK = np.append(np.arange(MOST_OBJECTS + 1), 0).astype(np.uint16)
_ARRAYS = ("starts", "values"), ("object_starts", "object_values")  # of a history's file
Stamp = tuple[int, int, int] | None


class Files(NamedTuple):
    """Of a `Mask`. The second exists only while that has objects."""

    mask: Path
    objects: Path

    @classmethod
    def in_one(cls, folder: Path, record: Record) -> "Files":
        return cls(folder / f"{record.id}.png", folder / f"{record.id}.objects.png")


def files_of(root: Path, name: str) -> Files:
    return Files(root / MASKS / name, root / OBJECTS / name)


class Step(NamedTuple):
    mask: Mask
    accepted: bool = False
    time: float = 0  # when it was taken, to tell whether a class was deleted since
    deletes: int = 0  # To redo it is to delete the class of that value again.
    shape: str = ""  # the id of the edit, if that was a polygon or an outline
    depth: int = 1  # So many steps back lies the mask without that shape.

    @property
    def runs(self) -> Runs:
        return self.mask.runs


class History(NamedTuple):
    now: Step
    before: tuple[Step, ...] = ()  # the nearest last, in both
    after: tuple[Step, ...] = ()
    edited: float = 0  # the time of the latest edit
    applied: tuple[str, ...] = ()  # the ids of the latest edits

    def then(self, mask: Mask, accepted: bool | None = None) -> "History":
        """What changes nothing is a step too, or Undo would take an earlier one in its place."""
        step = Step(mask, self.now.accepted if accepted is None else accepted, time.time())
        before = _nearest((*self.before, self.now)[-UNDO_STEPS:], _UNDO_BYTES)
        return self._replace(now=step, before=before, after=())

    def replaced(self, mask: Mask, accepted: bool | None = None) -> "History":
        """By something other than the page."""
        is_same = mask.equals(self.now.mask)
        return self if is_same else self.then(mask, accepted)._replace(edited=time.time())

    def undone(self) -> "History":
        if not self.before:
            return self
        after = (*self.after, self.now)
        return self._replace(now=self.before[-1], before=self.before[:-1], after=after)

    def redone(self) -> "History":
        if not self.after:
            return self
        step, before = self.after[-1]._replace(time=time.time()), (*self.before, self.now)
        return self._replace(now=step, before=before, after=self.after[:-1])

    def having(self, edit: str, made: float) -> "History":
        applied = (*self.applied, edit)[-_REMEMBERED_EDITS:]
        return self._replace(applied=applied, edited=max(self.edited, made))

    @property
    def nbytes(self) -> int:
        return sum(step.mask.nbytes for step in (self.now, *self.before, *self.after))


def write_history(path: Path, history: History) -> None:
    """The mask is saved by then, so a disk that refuses this loses only the steps."""
    before, after = (_nearest(side, _STORED_BYTES) for side in (history.before, history.after))
    steps = (*before, history.now, *after)
    facts = [len(before), history.edited, history.applied, [step[1:] for step in steps]]
    arrays: dict[str, Any] = {"facts": np.frombuffer(json.dumps(facts).encode(), np.uint8)}
    layers = zip(*(step.mask for step in steps), strict=True)
    for (starts, values), planes in zip(_ARRAYS, layers, strict=True):
        arrays[starts] = np.concatenate([runs.starts for runs in planes])
        arrays[values] = np.concatenate([runs.values for runs in planes])
    with suppress(OSError), replacing(path, durable=False) as file:
        np.savez(file, **arrays)


def read_history(path: Path, mask: Mask) -> History | None:
    """None unless it has led to that mask."""

    def cut(starts: np.ndarray, values: np.ndarray) -> list[Runs]:
        cuts = np.flatnonzero(starts == 0)[1:]
        parts = zip(np.split(starts, cuts), np.split(values, cuts), strict=True)
        return [Runs(*part, mask.runs.shape) for part in parts]

    try:
        with path.open("rb") as file, np.load(file) as arrays:
            place, edited, applied, facts = json.loads(arrays["facts"].tobytes())
            planes = [
                cut(arrays[starts], arrays[values])
                for starts, values in _ARRAYS
                if starts in arrays
            ]
        planes.append([Runs.empty(mask.runs.shape)] * len(facts))  # Version 2 had no objects.
        parts = zip(planes[0], planes[1], facts, strict=True)
        steps = tuple(Step(Mask(runs, objects), *rest) for runs, objects, rest in parts)
        history = History(steps[place], steps[:place], steps[place + 1 :], edited, tuple(applied))
    except (OSError, ValueError, LookupError, TypeError, EOFError, BadZipFile):
        return None
    return history if history.now.mask.equals(mask) else None


def _nearest(steps: tuple[Step, ...], room: int) -> tuple[Step, ...]:
    """Those that fit, and at least one."""
    sizes = np.cumsum([step.mask.nbytes for step in reversed(steps)])
    return steps[-max(1, int(np.sum(sizes <= room))) :]


class Masks:
    def __init__(self, project: Project, gallery: Gallery) -> None:
        self._project, self._gallery = project, gallery
        self._kept: OrderedDict[int, tuple[History, list[Stamp]]] = OrderedDict()
        for folder in files_of(project.root, ""):
            remove_stale_drafts(folder)
        stored = (project.root / _HISTORIES).glob("*.npz")
        for path in sorted(stored, key=lambda path: path.stat().st_mtime)[:-_KEPT_IMAGES]:
            path.unlink()

    def record(self, index: int) -> Record | None:
        return self._project.state.records.get(self._gallery.name(index))

    def files(self, index: int) -> Files:
        return files_of(self._project.root, self._name(index))

    def new_record(self, index: int) -> Record:
        mask = self._name(index)
        content, copy = self._gallery.content(index), self._gallery.copy(index)
        return Record(id=new_id(mask), mask=mask, content=content, image=copy)

    def imported_files(self, record: Record) -> Files:
        """Of the folder's labels as they were copied, once the mask differs from them."""
        return Files.in_one(self._project.root / _IMPORTED, record)

    def history(self, index: int) -> History:
        """A file that another program has changed is read again, as one more step."""
        files, (history, seen) = self.files(index), self._kept.get(index, (None, None))
        stamps = list(map(_stamp, files))
        if history is None or stamps != seen:
            mask = self.read(index, files)
            history = history.replaced(mask) if history else self._first(index, mask, stamps[0])
            self._note(index, history.now)
            self._project.revision += index in self._kept
        self._keep(index, history, stamps)
        return history

    def save(self, index: int, history: History) -> None:
        """If the disk refuses, the history stays as it was."""
        if history is (earlier := self.history(index)):
            return
        if is_new := not history.now.mask.equals(earlier.now.mask):
            if (record := self.record(index)) and record.imported == digest_of(earlier.now.mask):
                write_files(self.imported_files(record), earlier.now.mask)
            write_files(self.files(index), history.now.mask)
        self._note(index, history.now, is_latest=is_new)
        self._project.revision += is_new
        self._keep(index, history, list(map(_stamp, self.files(index))))
        if record := self.record(index):
            write_history(self._history_path(record), history)

    def read(self, index: int, files: Files) -> Mask:
        shape = self._gallery.images.shape(index)
        if not files.mask.exists():
            return Mask.empty(shape)
        runs = read_mask(files.mask)
        objects = read_objects(files.objects) if files.objects.exists() else Runs.empty(shape)
        for path, plane in zip(files, (runs, objects), strict=True):
            if plane.shape != shape:
                raise _refusal(path, f"is not of its image's size, {shape[1]}x{shape[0]}")
        if unknown := runs.classes - {entry.value for entry in self._project.state.classes}:
            raise _refusal(files.mask, f"holds {min(unknown)}, which is no class's value")
        return Mask(runs, objects).relabelled(runs)

    def _name(self, index: int) -> str:
        if record := self.record(index):
            return record.mask
        taken = [record.mask for record in self._project.state.records.values()]
        return self._gallery.mask_name(index, taken)

    def _first(self, index: int, mask: Mask, stamp: Stamp) -> History:
        if not (record := self.record(index)):
            return History(Step(mask))
        edited = stamp[2] / 1e9 if stamp and record.imported != digest_of(mask) else 0
        fresh = History(Step(mask, record.accepted), edited=edited)
        return read_history(self._history_path(record), mask) or fresh

    def _history_path(self, record: Record) -> Path:
        return self._project.root / _HISTORIES / f"{record.id}.npz"

    def _note(self, index: int, step: Step, is_latest: bool = False) -> None:
        state, name, known = self._project.state, self._gallery.name(index), self.record(index)
        if not (known or is_latest or step.runs.classes):
            return
        record = known or self.new_record(index)
        record = record.changed(painted=bool(step.runs.classes), accepted=step.accepted)
        record = record.changed(numbered=bool(step.mask.objects.classes))
        if record != known or (is_latest and next(reversed(state.records)) != name):
            others = {key: other for key, other in state.records.items() if key != name}
            self._project.commit(state.changed(records=others | {name: record}))

    def _keep(self, index: int, history: History, stamps: list[Stamp]) -> None:
        self._kept[index] = history, stamps
        self._kept.move_to_end(index)
        while len(self._kept) > _KEPT_IMAGES or (
            len(self._kept) > 1 and sum(h.nbytes for h, _ in self._kept.values()) > _KEPT_BYTES
        ):
            self._kept.popitem(last=False)


def read_mask(path: Path) -> Runs:
    values = PictureFile(path).decode(as_labels=True).values
    if values.shape[2] != 1 or values.dtype != np.uint8:
        raise _refusal(path, "is no 8-bit grey mask")
    return Runs.of(values[..., 0]).mapped(_IN_MEMORY)


def write_mask(path: Path, runs: Runs, table: np.ndarray = _ON_DISK) -> None:
    with replacing(path) as file:
        Image.fromarray(runs.labels(table)).save(file, "png", compress_level=1)


def write_files(files: Files, mask: Mask) -> None:
    """Neither takes its place until the disk has taken both."""
    with drafting(files.mask) as draft:
        write_mask(draft, mask.runs)
        if mask.objects.classes:
            write_mask(files.objects, mask.objects, _NUMBERS_ON_DISK)
        else:
            files.objects.unlink(missing_ok=True)
        move(draft, files.mask)


def digest_of(mask: Mask) -> str:
    planes = mask if mask.objects.classes else [mask.runs]
    parts = (part for runs in planes for part in (runs.starts.astype("<i8"), runs.values))
    return digest(*parts)[:16]


def read_objects(path: Path) -> Runs:
    values = PictureFile(path).decode(as_labels=True).values
    if values.shape[2] != 1 or values.dtype.kind != "u" or values.max() > MOST_OBJECTS:
        raise _refusal(path, f"is no grey picture of numbers up to {MOST_OBJECTS:,}")
    return Runs.of(values[..., 0]).mapped(np.append(VOID, np.arange(1, MOST_OBJECTS + 1)))


def _refusal(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: {cause}. It is left as it is. Correct it, or move it away.")


def _stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
