"""A sample that is answered in the painter. Its folder is one that `jcseg estimate` reads.

A slip inflates a rare class, so an answer that contradicts the prediction is asked again some
questions later, and a third look decides between two that differ. So that a second look tells
nothing of the prediction, some other points get one too.
"""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field

from jcseg_jax.config.base import Settings
from jcseg_jax.config.files import validate
from jcseg_jax.data.classes import class_key
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.errors import InputError, check_version
from jcseg_jax.export.tables import as_csv
from jcseg_jax.paint.answers import Check, Given
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.state import State
from jcseg_jax.paint.workspace import Snapshot, Workspace
from jcseg_jax.sampling.estimate import Estimate
from jcseg_jax.sampling.folder import PAINTERS_ANSWERS, SampleFolder
from jcseg_jax.store.atomic import write_bytes, write_json
from jcseg_jax.store.checksums import digest

FORMAT_VERSION = 1
SAMPLES, _RECORD = "samples", "looks.json"
_DECOY_EVERY = 12
# So many answers lie between two looks at a point, at least and at most.
_SHORTEST_GAP, _LONGEST_GAP = 20, 50
_LARGEST_OFFSET = 10


class Look(NamedTuple):
    point: int
    look: int  # how many came before it at that point
    value: int  # 0 is "cannot tell"
    time: float


class Looks(Settings):
    """What the painter keeps beside a sample."""

    format_version: int = FORMAT_VERSION
    images: list[tuple[str, str]]  # the name and the content of each of the sample's
    images_in_folder: int  # with those that have no data
    values: list[int]  # of the classes that were predicted
    offsets: list[float]  # their sliders
    model: str  # its `fingerprint`
    calibrated: list[float] | None = None  # the sliders that were last fitted to the answers
    looks: list[Look] = Field(default=[])  # the latest last


@lru_cache(64)
def _digest_of(runs: Runs) -> str:
    return digest(runs.starts.astype("<i8"), runs.values.astype("<i8"))


def fingerprint(now: Snapshot) -> str:
    """Of the model that is shown, without its sliders. It outlasts a restart."""
    if now.run and now.state.trained:
        return digest(now.state.trained.checksum, [entry.value for entry in now.state.deleted])
    painting = now.painting
    strokes = sorted(map(_digest_of, painting.strokes.values()))
    answers = sorted((*place[1:], label) for place, label in painting.answers.items() if label >= 0)
    return digest([now.values[label] for label in sorted(painting.painted)], strokes, answers)


def sliders(state: State, values: Iterable[int]) -> list[float]:
    return [state.class_of(value).offsets.get(state.source, 0) for value in values]


def numbers_of_samples(root: Path) -> list[int]:
    """In the painter's folder `root`, the latest last."""
    return sorted(int(path.name) for path in (root / SAMPLES).glob("*") if path.name.isdecimal())


@dataclass(frozen=True, eq=False)
class Verification:
    """A change gives a new one, so any thread may read it."""

    folder: SampleFolder
    record: Looks
    indices: list[int | None]  # of the sample's images in the gallery, where they still are
    state: State  # for its classes

    @classmethod
    def latest(cls, root: Path, gallery: Gallery, state: State) -> Self | None:
        """Of those in the painter's folder `root`."""
        places = (root / SAMPLES / str(number) for number in reversed(numbers_of_samples(root)))
        if not (path := next(filter(Path.exists, (place / _RECORD for place in places)), None)):
            return None
        with parsing(path, "as a sample's answers"):
            content = read_json(path, None)
            check_version(content["format_version"], FORMAT_VERSION, path)
        record, folder = validate(Looks, content, f"{path}: "), SampleFolder.load(path.parent)
        sliders(state, record.values)  # It refuses a class that the painter does not know.
        indices = gallery.locate(record.images)
        return cls(folder, record, [*map(indices.get, record.images)], state)

    @property
    def number(self) -> int:
        return int(self.folder.root.name)

    def saved(self, **changes: Any) -> Self:
        """With those changes to its record."""
        record = self.record.changed(**changes)
        write_json(self.folder.root / _RECORD, record.model_dump(mode="json"))
        return replace(self, record=record)

    def answered(self, given: Iterable[Given]) -> Self:
        looks = {look[:2]: look for look in self.record.looks}
        for answer in given:
            assert answer.check
            key = answer.check.point, answer.check.look
            if key not in looks or looks[key].time <= answer.time:
                looks.pop(key, None)
                if answer.value is not None:
                    looks[key] = Look(*key, answer.value, answer.time)
        return self.saved(looks=[*looks.values()])

    def published(self) -> Self:
        """Once its folder has the present names and answers, for `jcseg estimate`."""
        folder, names = self.folder, dict(zip([0, *self.values], ["?", *self.names], strict=True))
        if folder.facts.classes != self.names:
            folder = SampleFolder.load(folder.root).renamed(self.names)
        cells = np.array([names[value] for value in self.answers.values()], object)
        table = {"point": folder.table()["point"][[*self.answers]], "answer": cells}
        write_bytes(folder.root / PAINTERS_ANSWERS, as_csv([table]))
        return self if folder is self.folder else replace(self, folder=folder)

    @cached_property
    def values(self) -> list[int]:
        """Of the classes that were predicted, and then of those that only answers name."""
        named = set(self.answers.values()) - {0, *self.record.values}
        return [*self.record.values, *sorted(named)]

    @cached_property
    def names(self) -> list[str]:
        names: list[str] = []
        for entry in map(self.state.class_of, self.values):
            name = f"{entry.name} (deleted)" if entry.deleted else entry.name
            is_taken = class_key(name) in map(class_key, names)
            names.append(f"{name} {entry.value}" if is_taken else name)
        return names

    @cached_property
    def seen(self) -> list[list[tuple[int, int]]]:
        """For each point, the value of each look that counts, and its place among all answers."""
        active = {0, *(entry.value for entry in self.state.active)}
        turns = enumerate(self.record.looks)
        valid = {look[:2]: (look.value, turn) for turn, look in turns if look.value in active}
        seen: list[list[tuple[int, int]]] = [[] for _ in self._predicted]
        for point, looks in enumerate(seen):
            while self._wants_look(point, looks) and (point, len(looks)) in valid:
                looks.append(valid[point, len(looks)])
        return seen

    @cached_property
    def lost(self) -> list[int]:
        """The points without an answer whose image is gone or has been changed."""
        return [at for at, looks in enumerate(self.seen) if not looks and self._image(at) is None]

    @cached_property
    def answers(self) -> dict[int, int]:
        """The value of each point that has one. The first look counts, unless there is a third."""
        final = {at: looks[-(len(looks) == 3)][0] for at, looks in enumerate(self.seen) if looks}
        return dict(sorted((final | dict.fromkeys(self.lost, 0)).items()))

    @cached_property
    def open_points(self) -> list[int]:
        """Those that need a look, and can be shown."""
        wanting = (at for at, looks in enumerate(self.seen) if self._wants_look(at, looks))
        return [point for point in wanting if self._image(point) is not None]

    def questions(self, count: int, asked: Collection[Check]) -> list[dict[str, Any]]:
        """The next ones, after those that the page has."""
        taken = {check.point for check in asked}
        points = [point for point in self.open_points if point not in taken]
        firsts = [point for point in points if not self.seen[point]]
        repeats = sorted((point for point in points if self.seen[point]), key=self._due)
        questions, now = [], len(self.record.looks) + len(asked)
        for turn in range(now, now + min(count, len(points))):
            is_due = repeats and (not firsts or self._due(repeats[0]) <= turn)
            point = (repeats if is_due else firsts).pop(0)
            image, row, column = self.folder.sample.places[point]
            check = {"sample": self.number, "point": point, "look": len(self.seen[point])}
            name, content = self.record.images[image]
            place = {"image": self.indices[image], "row": row, "column": column}
            questions.append(place | {"key": f"{content}|{name}", "check": check})
        return questions

    @cached_property
    def estimate(self) -> Estimate | None:
        """From the points up to the first that has no answer. None while those are too few."""
        sample = self.folder.sample
        values = [
            *map(self.answers.get, takewhile(self.answers.__contains__, range(len(self.seen))))
        ]
        if len(values) < sample.strata or not any(values):
            return None
        labels = [self.values.index(value) if value else None for value in values]
        return sample.first(len(labels)).estimate(labels, len(self.values))

    def standing(self, now: Snapshot) -> Literal["same", "calibrated", "adjusted", "earlier"]:
        """How the model that was sampled stands to the one that is shown."""
        offsets = sliders(now.state, self.record.values)
        if fingerprint(now) != self.record.model:
            return "earlier"
        if offsets == self.record.calibrated:
            return "calibrated"
        return "same" if offsets == self.record.offsets else "adjusted"

    def fitted_sliders(self) -> list[float]:
        if not (self.estimate and self.estimate.calibration):
            raise InputError("Too few points have an answer yet. Answer more of them.")
        offsets = self.record.offsets + np.log(-self.estimate.calibration.a)
        return offsets.clip(-_LARGEST_OFFSET, _LARGEST_OFFSET).round(3).tolist()

    @cached_property
    def progress(self) -> dict[str, Any]:
        """For the page. `left` includes the second looks that are to be expected."""
        given, started = sum(map(len, self.seen)), sum(map(bool, self.seen))
        repeats = sum(bool(self.seen[point]) for point in self.open_points)
        usual = (given + repeats + 13) / (started + 10)  # looks for a point, at first 1.3
        estimate = self.estimate
        return {
            "number": self.number,
            "given": given,
            "left": repeats + round(usual * (len(self.open_points) - repeats)),
            "points": len(estimate.points) if estimate else 0,
            "accuracy": estimate and [*map(float, estimate.accuracy[:3])],
        }

    @cached_property
    def _predicted(self) -> list[int]:
        return [self.record.values[label] for label in self.folder.sample.points["predicted"]]

    def _image(self, point: int) -> int | None:
        return self.indices[self.folder.sample.places[point].image]

    def _wants_look(self, point: int, looks: list[tuple[int, int]]) -> bool:
        match [value for value, _ in looks]:
            case [first]:
                return first not in (0, self._predicted[point]) or point % _DECOY_EVERY == 0
            case [first, second]:
                return first != second
        return not looks

    def _due(self, point: int) -> int:
        # The gaps vary, or the second looks would come in the first ones' order.
        gap = _SHORTEST_GAP + 17 * point % (_LONGEST_GAP - _SHORTEST_GAP + 1)
        return self.seen[point][-1][1] + gap


class Verifier:
    """Holds a painter's latest sample. Only the workspace's thread calls it."""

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
