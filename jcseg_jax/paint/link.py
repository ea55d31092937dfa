"""Keeps the painter's masks and answers and those of a `Sketch` the same, whichever changes."""

import time

import numpy as np

from jcseg_jax.data.answers import CANNOT_TELL, Place
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.interactive.sketch import Painting, Sketch, relisted
from jcseg_jax.paint.answers import Given, save_answers
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.masks import Masks
from jcseg_jax.paint.objects import Mask
from jcseg_jax.paint.project import Project
from jcseg_jax.paint.state import MAX_VALUE


class Link:
    def __init__(self, sketch: Sketch, project: Project, gallery: Gallery, masks: Masks) -> None:
        self.taught: dict[int, Mask] = {}  # the masks that the sketch is to have
        self.heard: set[int] = set()  # the images whose answers it is to have
        self.values: list[int] = []  # of the sketch's classes
        self.painting = Painting(sketch.painting.legend, {})  # the sketch's, when last seen
        self._sketch, self._project, self._gallery, self._masks = sketch, project, gallery, masks
        self._revision: int | None = None

    def teach(self, index: int) -> None:
        record = self._masks.record(index)
        if not (record and record.test):
            runs, objects = self._masks.history(index).now.mask
            self._project.revision += index not in self.taught
            self.taught[index] = Mask(runs.without(self._sketch.images.missing(index)), objects)

    def hear(self, index: int) -> None:
        self._project.revision += index not in self.heard
        self.heard.add(index)

    def sync(self) -> None:
        with self._sketch.lock:
            if self._sketch.painting is not self.painting:
                self._pull(self._sketch.painting)
            if self._revision != self._project.revision:
                self._sketch.painting = self.painting = self._pushed()
                self._revision = self._project.revision

    def _pull(self, painting: Painting) -> None:
        """What a session's `add_class`, `set_strokes` and `answer` have done."""
        if added := painting.legend.classes[len(self.values) :]:
            state, values = self._project.state.with_named(added, unlike=self.values)
            self._project.commit(state)
            self.values = self.values + values
        for index in sorted(self.painting.strokes.keys() | painting.strokes.keys()):
            if (strokes := painting.strokes.get(index)) is not self.painting.strokes.get(index):
                history = self._masks.history(index)
                runs = (strokes or Runs.empty(history.now.runs.shape)).mapped(self.values)
                # A notebook that is run again must not wipe out what was painted since.
                runs = runs.over(history.now.runs) if self._revision is None else runs
                mask = history.now.mask.relabelled(runs)
                if objects := painting.objects.get(index):
                    outlined = Mask(runs.inside(objects), objects)
                    mask = outlined.over(mask) if self._revision is None else Mask(runs, objects)
                self._masks.save(index, history.replaced(mask, accepted=False))
                self.teach(index)
        by_label: dict[int | None, int] = {CANNOT_TELL: 0, **dict(enumerate(self.values))}
        given = [
            Given(**place._asdict(), value=by_label.get(label), time=time.time())
            for place in {**self.painting.answers, **painting.answers}
            if (label := painting.answers.get(place)) != self.painting.answers.get(place)
        ]
        save_answers(self._project, self._gallery, self._masks, given)
        self.heard.update(answer.image for answer in given)
        self.painting = painting
        self._project.revision += 1

    def _pushed(self) -> Painting:
        names = {entry.value: entry.name for entry in self._project.state.active}
        kept = [value for value in self.values if value in names]
        values = kept + [value for value in names if value not in kept]
        origins = [self.values.index(value) if value in kept else None for value in values]
        legend = relisted(self.painting.legend, [names[value] for value in values], origins)
        self.values, table = values, np.full(MAX_VALUE + 1, VOID)
        strokes, outlined, numbers = (dict[int, Runs]() for _ in range(3))
        table[values] = range(len(values))
        for index, (runs, objects) in self.taught.items():
            drawn = runs.mapped(table)
            planes = drawn, drawn.inside(objects), objects.inside(drawn)
            olds = *self.painting.drawn(index), self.painting.objects.get(index)
            for pushed, new, old in zip((strokes, outlined, numbers), planes, olds, strict=True):
                if new.classes:
                    pushed[index] = old if old and old.equals(new) else new
        labels, answers = {0: CANNOT_TELL} | {value: at for at, value in enumerate(values)}, []
        for index in self.heard:
            if (record := self._masks.record(index)) and not record.test:
                known = (answer for answer in record.answers if answer.value in labels)
                answers += [(a.time, Place(index, a.row, a.column), labels[a.value]) for a in known]
        given = {place: label for _, place, label in sorted(answers)}
        return Painting(legend, strokes, given, outlined, numbers)
