"""All that the page can change. One thread does so, and the others are given a `Scene`."""

from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.errors import InputError
from jcseg_jax.paint.edits import Command, Edit
from jcseg_jax.paint.existing import Existing
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.importing import Importer
from jcseg_jax.paint.link import Link
from jcseg_jax.paint.masks import History, Mask, Masks
from jcseg_jax.paint.project import Project
from jcseg_jax.paint.state import Record, State
from jcseg_jax.runtime.progress import log
from jcseg_jax.session.strokes import Painting

# Of the masks saved earlier, the quick model learns this many, as each takes a second to encode.
MOST_RECALLED = 32
_REMEMBERED_EDITS = 2000


class Scene(NamedTuple):
    revision: int
    state: State
    painting: Painting | None  # the session's
    values: list[int]  # of its classes
    mask: Runs | None  # of the image that was asked about
    run: Path | None  # of the trained model, if the page shows that
    trainings: int
    labelled: frozenset[int]
    accepted: frozenset[int]
    to_recall: list[int]

    @property
    def trained_values(self) -> list[int]:
        return self.state.trained.values if self.state.trained else []

    @property
    def can_fit(self) -> bool:
        strokes = self.painting.strokes.values() if self.painting else ()
        return len({label for one in strokes for label in one.classes}) > 1


class Workspace:
    def __init__(self, project: Project, gallery: Gallery, existing: Existing | None) -> None:
        self.project, self.gallery, self.trainings = project, gallery, 0
        self.masks = Masks(project, gallery)
        self.importer = Importer(existing, project, gallery, self.masks)
        self.link = Link(project, self.masks)
        self._applied: deque[str] = deque(maxlen=_REMEMBERED_EDITS)
        self._unreadable: set[int] = set()
        self._listed: tuple[State | None, dict[int, Record]] = None, {}

    def history(self, index: int) -> History:
        self.link.sync()
        self.importer.fetch(index)
        history = self.masks.history(index)
        if index in self.link.taught:
            self.link.teach(index)
        return history

    def change(self, state: State) -> None:
        self.project.commit(state)
        self.link.sync()

    def edit(self, index: int, edits: Sequence[Edit], predicted: Callable[[], Runs]) -> list[str]:
        """Saves all that can be applied, and says why the others cannot."""
        history, refusals = self.history(index), []
        for edit in (one for one in edits if one.id not in self._applied):
            try:
                history = self._after(history, edit, predicted)
            except ValueError as error:
                is_whole = isinstance(error, InputError)
                refusals.append(
                    str(error) if is_whole else f"The {edit.kind} is left out: {error}."
                )
        self.masks.save(index, history)
        self._applied.extend(one.id for one in edits)
        self.link.teach(index)
        self.link.sync()
        return refusals

    def recall(self, index: int) -> None:
        """Lets the quick model learn a mask that was saved earlier."""
        try:
            self.link.teach(index)
        except InputError as error:
            self._unreadable.add(index)
            log.warning(str(error))
        self.link.sync()

    def scene(self, index: int | None = None) -> Scene:
        mask = None if index is None else self.history(index).mask.runs
        self.link.sync()
        state, link, records = self.project.state, self.link, self.records()
        run = state.trained.run if state.trained and state.source == "trained" else None
        known = link.taught | self._unreadable
        others = [i for i, one in reversed(records.items()) if not one.test and i not in known]
        return Scene(
            self.project.revision,
            state,
            link.painting,
            link.values,
            mask if mask and mask.classes else None,
            self.project.root / run if run else None,
            self.trainings,
            frozenset(records) | frozenset(self.importer.waiting),
            frozenset(index for index, one in records.items() if one.accepted),
            others[: max(0, MOST_RECALLED - len(link.taught))],
        )

    def records(self) -> dict[int, Record]:
        """Of the labelled images, by their indices."""
        if self._listed[0] is not (state := self.project.state):
            labelled = self.project.labelled(state).items()
            indexed = ((self.gallery.index_of(name), one) for name, one in labelled)
            self._listed = state, {index: one for index, one in indexed if index is not None}
        return self._listed[1]

    def _after(self, history: History, edit: Edit, predicted: Callable[[], Runs]) -> History:
        mask = history.mask
        if not isinstance(edit, Command):
            value = self.project.state.class_of(edit.value).value if edit.value else VOID
            runs = mask.runs.painted(edit.covered(mask.runs.shape), value)
            return history.then(mask._replace(runs=runs))
        if edit.kind == "accept":
            return history.then(Mask(self.visible(mask.runs).over(predicted()), accepted=True))
        if edit.kind == "clear":
            return history.then(Mask(Runs.empty(mask.runs.shape)))
        return history.undone() if edit.kind == "undo" else history.redone()

    def visible(self, runs: Runs) -> Runs:
        """Without the deleted classes."""
        active = {one.value for one in self.project.state.active}
        return runs.mapped([value if value in active else VOID for value in range(256)])
