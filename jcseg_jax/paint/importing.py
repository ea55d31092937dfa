"""Copies a folder's own labels into the painter's masks, a few at a time."""

import time
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.errors import InputError
from jcseg_jax.paint.existing import Existing, Labelled
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.masks import Masks, digest_of, write_mask
from jcseg_jax.paint.project import Project
from jcseg_jax.paint.state import UNKNOWN, Record
from jcseg_jax.runtime.progress import log

_SECONDS_AT_A_TIME = 0.15


class Finding(NamedTuple):
    """Of a look for labels."""

    existing: Existing | None = None
    listing: str | None = None  # of the folder's files, unless the next start is to look again


class Importer:
    """New or changed labels replace all pixels but those that the user has changed."""

    def __init__(
        self,
        finding: Finding,
        project: Project,
        gallery: Gallery,
        masks: Masks,
        undecided: Container[int],
    ) -> None:
        self._project, self._gallery, self._masks = project, gallery, masks
        existing, self._listing = finding
        self.waiting: dict[int, Labelled] = {}
        every = map(existing.labels_of, gallery.images.files) if existing else ()
        for index, found in enumerate(every):
            record = masks.record(index)
            if index in undecided:
                self._listing = None
            elif found and found.example.read_labels and (record and record.imported) != UNKNOWN:
                self.waiting[index] = found
        self._values = self._values_of(existing.classes) if existing and self.waiting else []
        self._note_end()

    def fetch(self, index: int) -> None:
        """For an image that is wanted now."""
        if index in self.waiting:
            self._copy([index])

    def go_on(self) -> None:
        self._copy(list(self.waiting))

    def _values_of(self, names: list[str]) -> list[int]:
        """They hold, whatever the classes are called later."""
        state, known = self._project.state, self._project.state.label_classes
        new = [name for name in names if name not in known]
        state, values = state.with_named(new, unlike=[known[n] for n in names if n in known])
        known = known | dict(zip(new, values, strict=True))
        self._project.commit(state.changed(label_classes=known))
        return [known[name] for name in names]

    def _copy(self, indices: list[int]) -> None:
        began, records, tried = time.monotonic(), {}, []
        for index in indices:
            tried.append(index)
            try:
                if (record := self._copied(index)) != self._masks.record(index):
                    records[self._gallery.name(index)] = record
            except InputError as error:
                self._listing = None
                log.warning(f"This image opens without its labels. {error}")
            if time.monotonic() - began > _SECONDS_AT_A_TIME:
                break
        if records:
            state = self._project.state
            # What was painted stays the latest.
            self._project.commit(state.changed(records=records | state.records | records))
        for index in tried:
            del self.waiting[index]
        self._note_end()

    def _copied(self, index: int) -> Record:
        (example, is_test), path = self.waiting[index], self._masks.path(index)
        assert example.read_labels
        labels = Runs.of(example.read_labels(self._gallery.images.shape(index)))
        labels = labels.mapped(self._values)
        record = (self._masks.record(index) or self._masks.new_record(index)).changed(test=is_test)
        if record.imported == digest_of(labels):
            return record
        mask, copy = self._masks.read(index, path), self._masks.imported_path(record)
        if digest_of(mask) == record.imported or not (mask.classes or record.imported):
            write_mask(path, mask := labels)
        else:
            painted, earlier = mask.labels(), self._masks.read(index, copy).labels()
            mask = Runs.of(np.where(painted == earlier, labels.labels(), painted))
            write_mask(path, mask)
            write_mask(copy, labels)
        return record.changed(imported=digest_of(labels), painted=bool(mask.classes))

    def _note_end(self) -> None:
        if not self.waiting and self._project.state.listing != self._listing:
            self._project.commit(self._project.state.changed(listing=self._listing))
            self._gallery.checksums.save()
