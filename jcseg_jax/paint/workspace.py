"""All that the page can change. One thread does so, and the others are given a `Snapshot`."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.sketch import Painting, Sketch
from jcseg_jax.paint import following
from jcseg_jax.paint.answers import Given, save_answers
from jcseg_jax.paint.editing import Edit, Editor, visible
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.importing import Finding, Importer
from jcseg_jax.paint.link import Link
from jcseg_jax.paint.masks import History, Masks, Step
from jcseg_jax.paint.messages import Notes, explained
from jcseg_jax.paint.objects import Mask
from jcseg_jax.paint.project import Project
from jcseg_jax.paint.state import Record, State

Result = TypeVar("Result")
# Of the masks saved earlier, the quick model learns this many, as each takes a second to encode.
_MOST_RECALLED = 32
_ASKED_FOR_CLASSES = 32  # of the latest images with outlines
_RETRY_SECONDS = 5


class Snapshot(NamedTuple):
    revision: int
    state: State
    painting: Painting
    values: list[int]  # of the painting's classes
    mask: Runs | None  # of the image that was asked about, without the deleted classes
    objects: Runs | None  # the numbers of those that are outlined in it
    run: Path | None  # of the trained model, if the page shows that
    labelled: frozenset[int]
    accepted: frozenset[int]
    to_recall: list[int]
    undecided: frozenset[int]

    @property
    def model_values(self) -> list[int]:
        """Of the classes of the model that the page shows."""
        return self.state.trained.values if self.state.trained and self.run else self.values

    @property
    def values_shown(self) -> list[int]:
        """Those, and then of the classes that were added since it was trained."""
        known = self.model_values
        return known + [entry.value for entry in self.state.active if entry.value not in known]

    def background_among(self, values: list[int]) -> int | None:
        return values.index(self.state.background) if self.state.background in values else None

    @property
    def can_fit(self) -> bool:
        return len(self.painting.painted) > 1


class Workspace:
    def __init__(
        self, sketch: Sketch, project: Project, gallery: Gallery, finding: Finding, notes: Notes
    ) -> None:
        self.sketch, self.project, self.gallery, self.notes = sketch, project, gallery, notes
        self.thread = ThreadPoolExecutor(1, "jcseg-workspace")
        self._masks = Masks(project, gallery)
        # The images that the user has yet to say something about.
        self.undecided = following.changed_images(project.state, gallery)
        self.importer = Importer(finding, project, gallery, self._masks, self.undecided)
        self._link = Link(sketch, project, gallery, self._masks)
        self._unreadable: set[int] = set()
        self._listed: tuple[State | None, dict[int, Record]] = None, {}

    def in_turn(self, action: Callable[..., Result], *arguments: Any) -> Result:
        """For other threads than the workspace's."""
        return self.thread.submit(action, *arguments).result()

    def copy_labels(self) -> None:
        """Requests take turns with it, and an image that is shown is copied at once."""
        while self.importer.waiting:
            try:
                self.in_turn(self.importer.go_on)
                self.notes.withdraw("copying")
            except OSError as error:
                cause = explained(error).message
                self.notes.warn("copying", f"The folder's labels cannot be copied. {cause}")
                time.sleep(_RETRY_SECONDS)
            except RuntimeError:
                return  # The painter has closed.

    def state(self) -> State:
        self._link.sync()
        return self.project.state

    def change(self, state: State) -> None:
        self.project.commit(state)
        self._link.sync()

    def history(self, index: int) -> History:
        self._link.sync()
        if index in self.undecided:
            return History(Step(self._earlier_mask(index)))
        self.importer.fetch(index)
        history = self._masks.history(index)
        self.notes.withdraw(index)
        if index in self._link.taught:
            self._link.teach(index)
        return history

    def edit(
        self, index: int, edits: Sequence[Edit], predicted: Callable[[int | None], Runs]
    ) -> Editor:
        """Saves all that can be applied. The editor says why the others cannot."""
        if index in self.undecided:
            raise InputError("This image has changed. Say first whether its mask still fits it.")
        editor = Editor(self.history(index), state := self.project.state, predicted)
        editor.apply(edits, self.gallery.images.missing(index))
        self._masks.save(index, editor.history)
        if editor.state is not state:
            self.project.commit(editor.state.changed(records=self.project.state.records))
        self._link.teach(index)
        self._link.sync()
        return editor

    def answer(self, given: Sequence[Given]) -> list[str]:
        """Saves all that can be, and says why the others cannot."""
        kept, refusals, state = [], [], self.state()
        for answer in given:
            try:
                index = self.gallery.images.checked(answer.image)
                shape = self.gallery.images.shape(index)
                if index in self.undecided or answer.row >= shape[0] or answer.column >= shape[1]:
                    raise InputError(f"{self.gallery.name(index)}: has changed since it was asked.")
                if answer.value:
                    state.class_of(answer.value)
                self.history(index)  # The folder's labels come first, and may make it a test image.
                kept.append(answer)
            except InputError as error:
                refusals.append(str(error))
        save_answers(self.project, self.gallery, self._masks, kept)
        for answer in kept:
            self._link.hear(answer.image)
        self._link.sync()
        return refusals

    def decide(self, index: int, keep: bool) -> None:
        """Whether an image that has changed keeps its mask and its answers."""
        if not (entry := self.undecided.get(index)):
            return  # Another tab has answered.
        if not keep:
            following.dismiss(self.project, entry.name)
        elif self._still_fits(index, entry.record):
            following.keep_mask(self.project, self.gallery, index, entry)
        else:
            raise InputError("The image has another size now, so its old labels cannot be kept.")
        del self.undecided[index]

    def recall(self, index: int) -> None:
        """Lets the quick model learn the labels that were saved earlier."""
        try:
            self.gallery.check(index)
            if index in self.records():
                self._link.teach(index)
            self._link.hear(index)
        except InputError as error:
            self._unreadable.add(index)
            self.notes.warn(index, str(error))
        self._link.sync()

    def snapshot(self, index: int | None = None) -> Snapshot:
        runs, objects = (None, None) if index is None else self.history(index).now.mask
        mask = runs and visible(runs, self.project.state)
        state, link, records = self.state(), self._link, self.records()
        answered = self.answered()
        for image in self.undecided.keys() & {*records, *answered}:
            del self.undecided[image]  # `Session.set_strokes` has started it afresh.
        known = link.taught.keys() | self._unreadable
        others = [at for at in reversed(records) if not records[at].test and at not in known]
        masked = others[: max(0, _MOST_RECALLED - len(link.taught))]
        known = link.heard | self._unreadable | set(masked)
        trained = state.trained if state.source == "trained" else None
        return Snapshot(
            self.project.revision,
            state,
            link.painting,
            link.values,
            mask if mask and mask.classes else None,
            objects,
            self.project.root / trained.run if trained else None,
            frozenset(records) | frozenset(self.importer.waiting),
            frozenset(image for image, record in records.items() if record.accepted),
            masked + [at for at in answered if not answered[at].test and at not in known],
            frozenset(self.undecided),
        )

    def records(self) -> dict[int, Record]:
        """Of the labelled images, by their indices."""
        if self._listed[0] is not (state := self.project.state):
            self._listed = state, self.gallery.by_index(state.labelled)
        return self._listed[1]

    def outlined_values(self) -> Iterator[int]:
        """Of the classes that have objects to count, image by image from the latest."""
        state = self.project.state
        counted = {entry.value for entry in state.active} - {state.background}
        numbered = (index for index, record in reversed(self.records().items()) if record.numbered)
        for index in islice(numbered, _ASKED_FOR_CLASSES):
            with suppress(InputError):  # It is told when the image is opened or learned.
                yield from counted & self._masks.history(index).now.mask.outlined_classes

    def answered(self) -> dict[int, Record]:
        return self.gallery.by_index(self.project.state.answered)

    def _still_fits(self, index: int, record: Record) -> bool:
        height, width = self.gallery.images.shape(index)
        is_inside = all(answer.row < height and answer.column < width for answer in record.answers)
        return is_inside and bool(self._earlier_mask(index).runs.classes or not record.painted)

    def _earlier_mask(self, index: int) -> Mask:
        """Of an image that has changed. It is empty if the size is another now."""
        shelf = following.shelf_of(self.project, self.undecided[index].record)
        with suppress(InputError):
            return self._masks.read(index, shelf)
        return Mask.empty(self.gallery.images.shape(index))
