"""A sample that is answered in the painter. Its folder is one that `jcseg estimate` reads.

A slip inflates a rare class, so an answer that contradicts the prediction is asked again some
questions later, and a third look decides between two that differ. So that a second look tells
nothing of the prediction, some other points get one too.

An answer counts only if all the classes that get a figure were on offer when it was given. One that
does not count is kept, since deleting or restoring a class may make it count again.
"""

from collections.abc import Collection, Iterable, Sequence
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
from jcseg_jax.paint.state import DEFAULT_CLASSES, State
from jcseg_jax.paint.workspace import Snapshot
from jcseg_jax.sampling.estimate import Estimate
from jcseg_jax.sampling.folder import PAINTERS_ANSWERS, SampleFolder
from jcseg_jax.store.atomic import write_bytes, write_json
from jcseg_jax.store.checksums import digest

FORMAT_VERSION = 1
SAMPLES, RECORD = "samples", "looks.json"
_DECOY_EVERY = 12
# So many answers lie between two looks at a point, at least and at most.
_SHORTEST_GAP, _LONGEST_GAP = 20, 50
_LARGEST_OFFSET = 10


class Look(NamedTuple):
    point: int
    look: int  # how many came before it at that point
    value: int  # 0 is "cannot tell"
    time: float
    offered: int = -1  # has a bit for the value of each class that it could have named


class Form(Settings):
    """What a sample was asked for with, as it was typed. These are options of `jcseg sample`."""

    count: int = 300
    groups: str | None = None
    field: str = "name"
    pixel_size: str | None = None


class Looks(Settings):
    """What the painter keeps beside a sample."""

    format_version: int = FORMAT_VERSION
    images: list[tuple[str, str]]  # the name and the content of each of the sample's
    images_in_folder: int  # with those that have no data
    values: list[int]  # of the classes that were predicted
    offsets: list[float]  # their sliders
    model: str  # its `fingerprint`
    calibrated: list[float] | None = None  # the sliders that were last fitted to the answers
    form: Form = Form()
    looks: list[Look] = Field(default=[])  # the latest last


def _bits(values: Iterable[int]) -> int:
    return sum(1 << value for value in {*values})


@lru_cache(64)
def _digest_of(runs: Runs, ranks: tuple[int, ...]) -> str:
    runs = runs.mapped(ranks)
    return digest(runs.starts.astype("<i8"), runs.values.astype("<i8"))


def fingerprint(now: Snapshot, unpredicted: Collection[int] = ()) -> str:
    """Of the model that is shown, without its sliders.

    It outlasts a restart, and the coming and going of classes that are `unpredicted` or unlabelled.
    """
    if now.run and now.state.trained:
        deleted = {entry.value for entry in now.state.deleted} - {*unpredicted}
        return digest(now.state.trained.checksum, sorted(deleted & {*now.model_values}))
    painting = now.painting
    values = sorted(now.values[label] for label in painting.painted)
    ranks = tuple(np.searchsorted(values, now.values).tolist())
    planes = [*painting.strokes.values(), *painting.outlined.values()]
    strokes = sorted(_digest_of(runs, ranks) for runs in planes)
    answers = [
        (*place[1:], ranks[label]) for place, label in painting.answers.items() if label >= 0
    ]
    return digest(values, strokes, sorted(answers))


def sliders(state: State, values: Iterable[int]) -> list[float]:
    return [state.class_of(value).offsets.get(state.source, 0) for value in values]


def numbers_of_samples(root: Path, pattern: str = "*") -> list[int]:
    """In the painter's folder `root`, the latest last."""
    names = (path.relative_to(root).parts[1] for path in (root / SAMPLES).glob(pattern))
    return sorted(map(int, filter(str.isdecimal, names)))


@dataclass(frozen=True, eq=False)
class Verification:
    """A change gives a new one, so any thread may read it."""

    folder: SampleFolder
    record: Looks
    indices: list[int | None]  # of the sample's images in the gallery, where they still are
    state: State  # for its classes

    @classmethod
    def load(cls, root: Path, gallery: Gallery, state: State) -> Self:
        with parsing(path := root / RECORD, "as a sample's answers"):
            content = read_json(path, None)
            check_version(content["format_version"], FORMAT_VERSION, path)
        record, folder = validate(Looks, content, f"{path}: "), SampleFolder.load(root)
        sliders(state, record.values)  # It refuses a class that the painter does not know.
        indices = gallery.locate(record.images)
        return cls(folder, record, [*map(indices.get, record.images)], state)

    @property
    def number(self) -> int:
        return int(self.folder.root.name)

    def saved(self, **changes: Any) -> Self:
        """With those changes to its record."""
        record = self.record.changed(**changes)
        write_json(self.folder.root / RECORD, record.model_dump(mode="json"))
        return replace(self, record=record)

    def answered(self, given: Iterable[Given]) -> Self:
        looks = self.record.looks
        for answer in given:
            assert answer.check
            key = answer.check.point, answer.check.look
            offered = _bits(answer.offered or self._active)
            there = (look for look in looks if look[:2] == key)
            rivals = [look for look in there if look.offered == offered or self._counts(look)]
            if all(look.time <= answer.time for look in rivals):
                looks = [look for look in looks if look not in rivals]
                if answer.value is not None:
                    looks.append(Look(*key, answer.value, answer.time, offered))
        return self.saved(looks=looks)

    def met(self, value: int) -> Self:
        """With a class that was made at a question, as it could have been at any earlier one."""
        looks = self.record.looks
        return self.saved(looks=[old._replace(offered=old.offered | 1 << value) for old in looks])

    def published(self, titles: Sequence[str]) -> Self:
        """Once its folder has the present names and answers, for `jcseg estimate`."""
        folder, names = self.folder, dict(zip([0, *self.values], ["?", *self.names], strict=True))
        known = zip(self.indices, folder.facts.images, strict=True)
        images = [old if index is None else titles[index] for index, old in known]
        facts: dict[str, Any] = {"classes": self.names, "images": images, "optional": self.optional}
        if replace(folder.facts, **facts) != folder.facts:
            folder = SampleFolder.load(folder.root).changed(**facts)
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
    def optional(self) -> list[int]:
        """The places in `values` of the classes that get no figure unless an answer names them."""
        return [
            label
            for label, entry in enumerate(map(self.state.class_of, self.record.values))
            if entry.deleted or (entry.name in DEFAULT_CLASSES and entry.value in self._unpredicted)
        ]

    @cached_property
    def newcomers(self) -> list[str]:
        """The classes that came too late for some of the answers, and so have no figure."""
        later = (entry for entry in self.state.active if entry.value not in self.record.values)
        offers = {look.offered for look in self.record.looks if self._counts(look)}
        return [new.name for new in later if not all(offer >> new.value & 1 for offer in offers)]

    @cached_property
    def seen(self) -> list[list[tuple[int, int]]]:
        """For each point, the value of each look that counts, and its place among all answers."""
        turns = enumerate(self.record.looks)
        valid = {look[:2]: (look.value, turn) for turn, look in turns if self._counts(look)}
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
        if fingerprint(now, self._unpredicted) != self.record.model:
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
        """For the page. `left` counts points, since the number of questions could rise."""
        estimate, drawn = self.estimate, self.record.values
        later = sorted({entry.value for entry in self.state.classes} - {*drawn})
        return {
            "number": self.number,
            "form": self.record.form.model_dump(),
            "keyed": [*drawn, *later],  # Deleted classes keep their places, so that no key moves.
            "given": sum(map(len, self.seen)),
            "drawn": len(self.seen),
            "left": len(self.open_points),
            "asks_again": any(not self.seen[look.point] for look in self.record.looks),
            "points": len(estimate.points) if estimate else 0,
            "accuracy": estimate and [*map(float, estimate.accuracy[:3])],
        }

    @cached_property
    def _predicted(self) -> list[int]:
        return [self.record.values[label] for label in self.folder.sample.points["predicted"]]

    @cached_property
    def _unpredicted(self) -> set[int]:
        labels = np.unique(self.folder.sample.pool["predicted"])
        return {*self.record.values} - {self.record.values[label] for label in labels}

    @cached_property
    def _active(self) -> set[int]:
        return {entry.value for entry in self.state.active}

    @cached_property
    def _measured(self) -> int:
        """A bit for each class that gets a figure."""
        drawn = _bits(v for label, v in enumerate(self.record.values) if label not in self.optional)
        named = {look.value for look in self.record.looks if not drawn & ~look.offered}
        return drawn | _bits(named & self._active)

    def _counts(self, look: Look) -> bool:
        return (not look.value or look.value in self._active) and not self._measured & ~look.offered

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
