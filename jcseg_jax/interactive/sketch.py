"""Images with their classes, strokes and answers. Nothing here imports JAX."""

import threading
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.config.limits import MAX_CLASSES
from jcseg_jax.config.settings import Config
from jcseg_jax.data.answers import CANNOT_TELL, Place, label_of
from jcseg_jax.data.classes import background_of
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.in_memory import meanings_of, truth_of
from jcseg_jax.data.masks.legend import Legend, listed_legend, unvoided
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.masks.stored import StoredMask
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.images import Images

TOO_FEW = "Paint at least two classes first."


class Painting(NamedTuple):
    """All that the head learns from. A change gives a new one."""

    legend: Legend
    strokes: dict[int, Runs]  # class indices, for the images that have any
    answers: Mapping[Place, int] = MappingProxyType({})  # indices or CANNOT_TELL, oldest first
    outlined: Mapping[int, Runs] = MappingProxyType({})  # the strokes that are whole objects
    objects: Mapping[int, Runs] = MappingProxyType({})  # those objects' numbers

    @property
    def painted(self) -> set[int]:
        """The classes that have a stroke or an answer."""
        drawn = {label for runs in self.strokes.values() for label in runs.classes}
        return drawn | set(self.answers.values()) - {CANNOT_TELL}

    @property
    def images(self) -> list[int]:
        """Those that teach something."""
        answered = {place.image for place, label in self.answers.items() if label != CANNOT_TELL}
        return sorted(answered | self.strokes.keys())

    def drawn(self, image: int) -> tuple[Runs | None, Runs | None]:
        """Its strokes, and those of them that are outlined objects."""
        return self.strokes.get(image), self.outlined.get(image)


class Sketch:
    """A session and its painter share one. No fit holds its `lock`, so painting never waits."""

    def __init__(self, images: Images, config: Config) -> None:
        self.images, self.config, self.lock = images, config, threading.RLock()
        legend = listed_legend(config.data.classes or [], config.data.void, lambda _: False, [])
        self.painting = Painting(Legend(legend.classes, legend.meanings, legend.channels), {})

    def add_class(self, name: Any) -> int:
        """Its value is the first free one after the others'."""
        if not isinstance(name, str) or not (name := name.strip()):
            raise InputError(f"name: expected a class's name; got {name!r}.")
        with self.lock:
            legend = self.painting.legend
            if name in legend.classes:
                raise InputError(f"There is a class '{name}' already.")
            if (count := len(legend.classes)) == MAX_CLASSES:
                raise InputError(f"There may be {MAX_CLASSES} classes at most.")
            longer = relisted(legend, [*legend.classes, name], [*range(count), None])
            self.painting = self.painting._replace(legend=longer)
            return _next_value(legend.meanings)

    def set_strokes(self, index: int, values: Any, objects: Runs | None = None) -> None:
        """Those where the image has no data do not count, and the background makes no objects."""
        shape, name = self.images.shape(index), self.images.name(index)
        missing = self.images.missing(index)
        with self.lock:
            legend = (painting := self.painting).legend
            void = [code for code, meaning in legend.meanings.items() if meaning == VOID]
            mask, runs = truth_of(values, shape, name, void), Runs.empty(shape)
            if isinstance(mask, StoredMask):
                runs = Runs.of(mask.paint(meanings_of(mask, legend, name))).without(missing)
            elif mask is not None:
                raise InputError(
                    f"{name}: expected strokes of shape {shape}. Only fit learns tags."
                )
            outlined = Runs.empty(shape)
            if objects:
                if not (labelled := objects.inside(runs)).equals(objects.without(missing)):
                    raise InputError(f"objects: in {name}, give all their pixels a class as well.")
                labels = np.arange(len(legend.classes))
                labels[labels == background_of(legend.classes)] = VOID
                outlined = runs.mapped(labels).inside(labelled)
            self.painting = painting._replace(
                strokes=_with(painting.strokes, index, runs if runs.classes else None),
                outlined=_with(painting.outlined, index, outlined if outlined.classes else None),
                objects=_with(painting.objects, index, objects and objects.inside(outlined)),
            )

    def answer(self, place: Any, index: Any) -> None:
        """It replaces an earlier answer there."""
        place = self._checked(place)
        missing = self.images.missing(place.image)
        with self.lock:
            legend, answers = self.painting.legend, self.painting.answers
            if index is not None and not legend.classes:
                raise InputError("index: there is no class yet. Add one with add_class.")
            label = label_of(index, "index", len(legend.classes))
            if label != CANNOT_TELL and missing and missing.labels()[place[1:]]:
                raise InputError(f"place: {self.images.name(place.image)} has no data there.")
            self.painting = self.painting._replace(answers={**answers, place: label})

    def forget(self, place: Any) -> None:
        place = self._checked(place)
        with self.lock:
            answers = dict(self.painting.answers)
            if answers.pop(place, None) is None:
                raise InputError(f"place: {tuple(place)} has no answer.")
            self.painting = self.painting._replace(answers=answers)

    def _checked(self, place: Any) -> Place:
        if not all(hasattr(place, name) for name in Place._fields):
            values = list(place) if np.iterable(place) else []
        else:
            values = [getattr(place, name) for name in Place._fields]
        if len(values) != 3 or not all(isinstance(value, int | np.integer) for value in values):
            raise InputError(f"place: expected (image, row, column) as integers; got {place!r}.")
        image, row, column = map(int, values)
        if image not in range(len(self.images)):
            raise InputError(f"place: its image is {image}. Expected 0 to {len(self.images) - 1}.")
        rows, columns = self.images.shape(image)
        if row not in range(rows) or column not in range(columns):
            raise InputError(
                f"place: row {row}, column {column} lies outside of {self.images.name(image)}, "
                f"which has {rows} rows and {columns} columns."
            )
        return Place(image, row, column)


def relisted(legend: Legend, names: Sequence[str], origins: Sequence[int | None]) -> Legend:
    """Other classes. One whose origin is an index in `legend` keeps that class's values."""
    places = {VOID: VOID} | {old: new for new, old in enumerate(origins) if old is not None}
    meanings = {code: places[of] for code, of in legend.meanings.items() if of in places}
    for index, origin in enumerate(origins):
        if origin is None:
            meanings[_next_value(meanings)] = index
    return Legend(list(names), meanings, [*range(len(names))])


def _with(planes: Mapping[int, Runs], index: int, runs: Runs | None) -> dict[int, Runs]:
    return {at: plane for at, plane in {**planes, index: runs}.items() if plane}


def _next_value(meanings: dict[Code, int]) -> int:
    values = {code: of for code, of in meanings.items() if isinstance(code, int)}
    after = max((code for code, of in values.items() if of != VOID), default=-1) + 1
    return after + unvoided(1, [code - after for code in values])[0]
