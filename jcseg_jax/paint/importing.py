"""Copies a folder's own labels into the painter's masks, a few at a time."""

import time

import numpy as np

from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.errors import InputError
from jcseg_jax.paint.existing import Existing
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.masks import Masks
from jcseg_jax.paint.project import Project
from jcseg_jax.runtime.progress import log

_SECONDS_AT_A_TIME = 0.15


class Importer:
    """The labels' classes were the project's first, so their values count from 1."""

    def __init__(
        self, existing: Existing | None, project: Project, gallery: Gallery, masks: Masks
    ) -> None:
        self._project, self._images, self._masks = project, gallery.images, masks
        found = dict(enumerate(map(existing.labels_of, gallery.images.files))) if existing else {}
        self.waiting = {
            index: one
            for index, one in found.items()
            if one and one.example.read_labels and not masks.record(index)
        }
        self._values = np.arange(1, 1 + len(existing.classes) if existing else 1)
        self._note_end()

    def fetch(self, index: int) -> None:
        """For an image that is wanted now."""
        if index in self.waiting:
            self._copy([index])

    def go_on(self) -> None:
        self._copy(list(self.waiting))

    def _copy(self, indices: list[int]) -> None:
        began, labels, tried = time.monotonic(), {}, []
        for index in indices:
            tried.append(index)
            read = self.waiting[index].example.read_labels
            assert read
            try:
                labels[index] = Runs.of(read(self._images.shape(index))).mapped(self._values)
            except InputError as error:
                log.warning(f"This image opens without its labels. {error}")
            if time.monotonic() - began > _SECONDS_AT_A_TIME:
                break
        self._masks.adopt(labels, {index for index in labels if self.waiting[index].test})
        for index in tried:
            del self.waiting[index]
        self._note_end()

    def _note_end(self) -> None:
        if not self.waiting and self._project.state.importing is not None:
            self._project.commit(self._project.state.changed(importing=None))
