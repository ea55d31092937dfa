"""The images' masks: in memory with their history, and on disk as grey PNGs."""

from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.errors import InputError
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.project import MASKS, Project
from jcseg_jax.paint.state import MAX_VALUE, Record
from jcseg_jax.store.atomic import replacing

UNDO_STEPS, _UNDO_BYTES, _KEPT_IMAGES, _KEPT_BYTES = 100, 64 << 20, 64, 256 << 20
_ON_DISK = np.append(np.arange(MAX_VALUE + 1), 0).astype(np.uint8)
_IN_MEMORY = np.append(VOID, np.arange(1, MAX_VALUE + 1))
Stamp = tuple[int, int, int] | None


class Mask(NamedTuple):
    runs: Runs  # the classes' values
    accepted: bool = False


class History(NamedTuple):
    mask: Mask
    before: tuple[Mask, ...] = ()  # the nearest last, in both
    after: tuple[Mask, ...] = ()

    def then(self, mask: Mask) -> "History":
        if mask.runs.equals(self.mask.runs):
            return self
        before = (*self.before, self.mask)[-UNDO_STEPS:]
        sizes = np.cumsum([one.runs.nbytes for one in reversed(before)])
        return History(mask, before[-max(1, int(np.sum(sizes <= _UNDO_BYTES))) :])

    def undone(self) -> "History":
        if not self.before:
            return self
        return History(self.before[-1], self.before[:-1], (*self.after, self.mask))

    def redone(self) -> "History":
        if not self.after:
            return self
        return History(self.after[-1], (*self.before, self.mask), self.after[:-1])

    @property
    def nbytes(self) -> int:
        return sum(one.runs.nbytes for one in (self.mask, *self.before, *self.after))


class Masks:
    def __init__(self, project: Project, gallery: Gallery) -> None:
        self._project, self._gallery = project, gallery
        self._kept: OrderedDict[int, tuple[History, Stamp]] = OrderedDict()

    def record(self, index: int) -> Record | None:
        return self._project.state.records.get(self._gallery.name(index))

    def history(self, index: int) -> History:
        """A file that another program has changed is read again, as one more step."""
        path, (history, seen) = self._path(index), self._kept.get(index, (None, None))
        stamp = _stamp(path)
        if history is None or stamp != seen:
            record = self.record(index)
            mask = Mask(self._read(index, path), bool(record and record.accepted))
            history = history.then(mask) if history else History(mask)
            self._note(index, mask)
            self._project.revision += index in self._kept
        self._keep(index, history, stamp)
        return history

    def save(self, index: int, history: History) -> None:
        """If the disk refuses, the history stays as it was."""
        if history.mask is not self.history(index).mask:
            self._write(index, history.mask.runs)
            self._note(index, history.mask, is_latest=True)
            self._project.revision += 1
        self._keep(index, history, _stamp(self._path(index)))

    def adopt(self, labels: Mapping[int, Runs], tests: set[int]) -> None:
        """For images without a record. A mask's file that is there already stays."""
        records = {}
        for index, runs in labels.items():
            if not (path := self._path(index)).exists():
                self._write(index, runs)
            record = self._new_record(index, path).changed(test=index in tests)
            records[self._gallery.name(index)] = record.changed(painted=bool(runs.classes))
        state = self._project.state
        self._project.commit(state.changed(records=records | state.records))

    def _path(self, index: int) -> Path:
        if record := self.record(index):
            return self._project.root / MASKS / record.mask
        taken = [one.mask for one in self._project.state.records.values()]
        return self._project.root / MASKS / self._gallery.mask_name(index, taken)

    def _read(self, index: int, path: Path) -> Runs:
        shape = self._gallery.images.shape(index)
        if not path.exists():
            return Runs.empty(shape)
        values = PictureFile(path).decode(as_labels=True).values
        if values.shape != (*shape, 1) or values.dtype != np.uint8:
            raise InputError(
                f"{path}: is no 8-bit grey mask of its image's size, {shape[1]}x{shape[0]}. It is "
                "left as it is. Correct it, or move it away."
            )
        runs = Runs.of(values[..., 0]).mapped(_IN_MEMORY)
        if unknown := runs.classes - {one.value for one in self._project.state.classes}:
            raise InputError(
                f"{path}: holds {min(unknown)}, which is no class's value. It is left as it is. "
                "Correct it, or move it away."
            )
        return runs

    def _write(self, index: int, runs: Runs) -> None:
        with replacing(self._path(index)) as file:
            Image.fromarray(runs.labels(_ON_DISK)).save(file, "png", compress_level=1)

    def _note(self, index: int, mask: Mask, is_latest: bool = False) -> None:
        state, name, known = self._project.state, self._gallery.name(index), self.record(index)
        if not (known or is_latest or mask.runs.classes):
            return
        record = known or self._new_record(index, self._path(index))
        record = record.changed(painted=bool(mask.runs.classes), accepted=mask.accepted)
        if record != known or (is_latest and next(reversed(state.records)) != name):
            others = {key: one for key, one in state.records.items() if key != name}
            self._project.commit(state.changed(records=others | {name: record}))

    def _new_record(self, index: int, path: Path) -> Record:
        name = path.relative_to(self._project.root / MASKS).as_posix()
        return Record(mask=name, image=self._gallery.copy(index))

    def _keep(self, index: int, history: History, stamp: Stamp) -> None:
        self._kept[index] = history, stamp
        self._kept.move_to_end(index)
        while len(self._kept) > _KEPT_IMAGES or (
            len(self._kept) > 1 and sum(own.nbytes for own, _ in self._kept.values()) > _KEPT_BYTES
        ):
            self._kept.popitem(last=False)


def _stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
