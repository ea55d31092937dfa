"""Keeps the sample that Verify works on in step with the workspace."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from jcseg_jax.errors import InputError
from jcseg_jax.paint.answers import Given
from jcseg_jax.paint.state import State
from jcseg_jax.paint.verifying import RECORD, SAMPLES, Verification, numbers_of_samples
from jcseg_jax.paint.workspace import Snapshot, Workspace
from jcseg_jax.sampling.folder import SampleFolder


class Verifier:
    """Holds the chosen sample, at first the latest. Only the workspace's thread calls it."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._published: Verification | None = None

    def present(self) -> Verification:
        """With the classes as they are now."""
        if not (chosen := self._chosen):
            raise InputError("There is no sample yet. Draw its points first.")
        if chosen.state.classes != (state := self._workspace.state()).classes:
            chosen = replace(chosen, state=state)
        if chosen is not self._published:
            with suppress(OSError, InputError):  # The answers are saved. This is tried again.
                chosen = self._published = chosen.published(self._workspace.gallery.titles())
        self.keep(chosen)
        return chosen

    def keep(self, chosen: Verification) -> None:
        self._chosen = chosen

    def choose(self, number: int) -> None:
        self.keep(self._load(number))

    def answer(self, given: Sequence[Given]) -> list[str]:
        """Saves all that can be, and says why the others cannot."""
        if not given:
            return []
        chosen = self.present()
        values = {None, 0, *(entry.value for entry in chosen.state.classes)}

        def fits(answer: Given) -> bool:
            check = answer.check
            is_ours = check and check.sample == chosen.number and check.point < len(chosen.seen)
            return bool(is_ours) and answer.value in values

        self.keep(chosen.answered(filter(fits, given)))
        return [] if all(map(fits, given)) else ["It is of another sample, or of an unknown class."]

    def extend(self, count: int) -> None:
        chosen = self.present()
        self.keep(replace(chosen, folder=SampleFolder.extend(chosen.folder.root, count)))

    def calibrated(self, undo: bool) -> State:
        """The state with the sliders that the answers call for, or else with those of the draw."""
        chosen, now = self.present(), self._workspace.snapshot()
        if now.to_recall and not now.run:
            raise InputError("The model is still learning your saved labels. Try again then.")
        if chosen.standing(now) == "earlier":
            raise InputError("The model has changed since the sample was drawn. Draw a new one.")
        offsets, state = chosen.record.offsets if undo else chosen.fitted_sliders(), now.state
        self.keep(chosen.saved(calibrated=None if undo else offsets))
        for value, offset in zip(chosen.record.values, offsets, strict=True):
            others = state.class_of(value).offsets
            state = state.with_changed(value, offsets=others | {state.source: offset})
        return state

    def summary(self, now: Snapshot) -> dict[str, Any] | None:
        """For the page."""
        if not self._chosen:
            return None
        chosen, count = self.present(), len(self._workspace.gallery.images)
        return chosen.progress | {
            "numbers": self._numbers(),
            "standing": None if now.to_recall and not now.run else chosen.standing(now),
            "is_of_others": None in chosen.indices or count != chosen.record.images_in_folder,
        }

    def _numbers(self) -> list[int]:
        return numbers_of_samples(self._workspace.project.root, f"*/{RECORD}")

    def _load(self, number: int) -> Verification:
        workspace = self._workspace
        root = workspace.project.root / SAMPLES / str(number)
        return Verification.load(root, workspace.gallery, workspace.state())

    @cached_property
    def _chosen(self) -> Verification | None:
        for number in reversed(self._numbers()):
            try:
                return self._load(number)
            except InputError as error:
                self._workspace.notes.warn("sample", f"Sample {number} is left as it is. {error}")
        return None
