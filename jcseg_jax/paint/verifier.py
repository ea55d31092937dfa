"""Holds a painter's latest sample. Only the workspace's thread calls it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from jcseg_jax.errors import InputError
from jcseg_jax.paint.answers import Given
from jcseg_jax.paint.state import State
from jcseg_jax.paint.verifying import Verification
from jcseg_jax.paint.workspace import Snapshot, Workspace
from jcseg_jax.sampling.folder import SampleFolder


class Verifier:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._published: Verification | None = None

    def present(self) -> Verification:
        """With the classes as they are now."""
        if not (latest := self._latest):
            raise InputError("There is no sample yet. Draw its points first.")
        if latest.state.classes != (state := self._workspace.state()).classes:
            latest = replace(latest, state=state)
        if latest is not self._published:
            with suppress(OSError, InputError):  # The answers are saved. This is tried again.
                latest = self._published = latest.published()
        self.keep(latest)
        return latest

    def keep(self, latest: Verification) -> None:
        self._latest = latest

    def answer(self, given: Sequence[Given]) -> list[str]:
        """Saves all that can be, and says why the others cannot."""
        if not given:
            return []
        latest = self.present()
        values = {None, 0, *(entry.value for entry in latest.state.classes)}

        def fits(answer: Given) -> bool:
            check = answer.check
            is_ours = check and check.sample == latest.number and check.point < len(latest.seen)
            return bool(is_ours) and answer.value in values

        self.keep(latest.answered(filter(fits, given)))
        return [] if all(map(fits, given)) else ["It is of another sample, or of an unknown class."]

    def extend(self, count: int) -> None:
        latest = self.present()
        self.keep(replace(latest, folder=SampleFolder.extend(latest.folder.root, count)))

    def calibrated(self, undo: bool) -> State:
        """The state with the sliders that the answers call for, or else with those of the draw."""
        latest, now = self.present(), self._workspace.snapshot()
        if now.to_recall and not now.run:
            raise InputError("The model is still learning your saved labels. Try again then.")
        if latest.standing(now) == "earlier":
            raise InputError("The model has changed since the sample was drawn. Draw a new one.")
        offsets, state = latest.record.offsets if undo else latest.fitted_sliders(), now.state
        self.keep(latest.saved(calibrated=None if undo else offsets))
        for value, offset in zip(latest.record.values, offsets, strict=True):
            others = state.class_of(value).offsets
            state = state.with_changed(value, offsets=others | {state.source: offset})
        return state

    def summary(self, now: Snapshot) -> dict[str, Any] | None:
        """For the page."""
        if not self._latest:
            return None
        latest, count = self.present(), len(self._workspace.gallery.images)
        return latest.progress | {
            "standing": None if now.to_recall and not now.run else latest.standing(now),
            "is_of_others": None in latest.indices or count != latest.record.images_in_folder,
        }

    @cached_property
    def _latest(self) -> Verification | None:
        workspace = self._workspace
        try:
            return Verification.latest(workspace.project.root, workspace.gallery, workspace.state())
        except InputError as error:
            workspace.notes.warn("sample", f"The last sample is left as it is. {error}")
            return None
