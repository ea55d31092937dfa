"""The loop of painting, answering, refitting and looking."""

import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from jcseg_jax.calibration.upsampling import GridScores
from jcseg_jax.data.answers import CANNOT_TELL, Place
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.images import Images
from jcseg_jax.interactive.learner import Fit, Learner, Suggestion, best_places
from jcseg_jax.interactive.outlines import ImageOutliner
from jcseg_jax.interactive.sketch import TOO_FEW, Sketch
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.objects.settings import Splitting
from jcseg_jax.paint.objects import MOST_OBJECTS, numbered
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.training.from_arrays import config_for_arrays, sectioned

_NEW_CANDIDATES = 8


class Session:
    """Learns from strokes and answers as they come. Its methods may be called from any thread.

    Args:
        images: A folder, one image, or a sequence of arrays, Pillow images or files. In a folder
            or a lone file, each slice of a stack and each window of a large map is an image.
        classes: As for `fit`. A class needs no stroke yet, and the list may be empty.
        axes: Those of one array that is a stack or has its channels first, as for `fit`.
        **settings: As for `fit`. The head is always the linear one, so there are no regions.

    Example:
        >>> from jcseg_jax.data.demo import CLASSES, scene
        >>> image, truth = scene(0, 0)
        >>> session = Session([image], CLASSES, recipe="fast")
        >>> strokes = np.full(truth.shape, -1)
        >>> strokes[::16] = truth[::16]
        >>> session.set_strokes(0, strokes)
        >>> bool((session.labels(0) == truth).mean() > 0.9)
        True
    """

    def __init__(
        self,
        images: Sequence[Any] | np.ndarray | Image.Image | str | os.PathLike[str],
        classes: Sequence[str] | Mapping[str, int | Iterable[int]],
        *,
        axes: str | None = None,
        **settings: Any,
    ) -> None:
        refuse_forked()
        config = config_for_arrays(classes, settings)
        if classes is None:
            raise InputError(
                "classes: expected names, of which there may be none, or {name: value}."
            )
        for key, is_set in {
            "model": config.kind == "regions" or config.model == "fused",
            "supervision": config.supervision == "weak",
            "finetune.steps": config.finetune.steps,
            "pixels.head": config.pixels.head not in (None, "linear"),
            "pixels.region_weight": config.pixels.region_weight,
            "instances": config.data.instances,
            "distributed": config.distributed,
        }.items():
            if is_set:
                raise InputError(f"{key}: a session fits the linear head to strokes. Use fit.")
        self._settings, self._images = sectioned(settings), Images(images, config.data, axes)
        self._sketch, self._learner = Sketch(self._images, config), Learner(self._images, config)
        self._asked, self._asking = set[Place](), threading.Lock()
        self._outliner = ImageOutliner(self._images, config)

    def __len__(self) -> int:
        return len(self._images)

    @property
    def classes(self) -> list[str]:
        """The names that the indices of `labels` stand for."""
        return list(self._sketch.painting.legend.classes)

    def path(self, index: int) -> Path | None:
        """An image's file, if it has one.

        Args:
            index: The image's number, from 0.

        Example:
            names = [session.path(index).name for index in range(len(session))]
        """
        return self._images.path(self._images.checked(index))

    def add_class(self, name: str) -> int:
        """Adds a class, and returns the value that paints it.

        Args:
            name: One that no class has yet.

        Example:
            strokes[40:44, 10:60] = session.add_class("road")
        """
        return self._sketch.add_class(name)

    def set_strokes(
        self, index: int, strokes: np.ndarray | None, objects: ArrayLike | None = None
    ) -> None:
        """Replaces an image's strokes. Bad input changes nothing.

        Args:
            index: The image's number, from 0.
            strokes: (H, W) class values with -1 where nothing is painted, or None to erase all.
            objects: (H, W) numbers of the whole objects among the strokes, with 0 elsewhere. The
                model learns where those end, and splits the objects of their classes.

        Example:
            session.set_strokes(0, np.where(is_painted, values, -1))
        """
        index = self._images.checked(index)
        numbers = None if objects is None else _numbered(objects, self._images.shape(index))
        self._sketch.set_strokes(index, strokes, numbers)
        if index in self._sketch.painting.strokes:
            self._learner.prepare(index)

    def ask(self, count: int = 20) -> list[Place]:
        """The pixels whose classes would teach most, each with an `image`, a `row` and a `column`.

        No pixel comes twice. It needs no label yet, and refits first, so answer before asking more.

        Args:
            count: How many to give. There are fewer only if the images have no more to offer.

        Example:
            for place in session.ask(20):
                session.answer(place, int(masks[place.image][place.row, place.column]))
        """
        _check_count(count)
        with self._asking:
            places = self._learner.questions(self._sketch.painting, int(count), self._asked)
            self._asked.update(places)
        return places

    def answer(self, place: tuple[int, int, int], index: int | None) -> None:
        """Tells a pixel's class, in place of an earlier answer there. Bad input changes nothing.

        Args:
            place: One from `ask`, or any (image, row, column).
            index: The class's place in `classes`, or None if you cannot tell.

        Example:
            session.answer(place, session.classes.index("road"))
        """
        self._sketch.answer(place, index)

    def forget(self, place: tuple[int, int, int]) -> None:
        """Takes an answer back.

        Args:
            place: One that has an answer.

        Example:
            session.forget(list(session.answers)[-1])
        """
        self._sketch.forget(place)

    @property
    def answers(self) -> dict[Place, int | None]:
        """What `answer` was told, oldest first."""
        answers = self._sketch.painting.answers.items()
        return {place: None if label == CANNOT_TELL else label for place, label in answers}

    def labels(self, index: int) -> np.ndarray:
        """The class index of each pixel, (H, W), which agrees with strokes and answers.

        Until something is painted or answered, all are -1, as are the pixels without data.

        Args:
            index: The image's number, from 0.

        Example:
            road = session.labels(3) == session.classes.index("road")
        """
        index, painting = self._images.checked(index), self._sketch.painting
        shape = self._images.shape(index)
        self._learner.encodings.request(index)
        if not painting.painted:
            return np.full(shape, VOID, np.int32)
        scores = self._learner.scores(self._learner.refit(painting), index)
        labels = GridScores.of(scores, shape).labels().astype(np.int32)
        for (image, row, column), label in painting.answers.items():
            if image == index and label != CANNOT_TELL:
                labels[row, column] = label
        if strokes := painting.strokes.get(index):
            labels = np.where((drawn := strokes.labels()) >= 0, drawn, labels)
        missing = self._images.missing(index)
        return np.where(missing.labels(), VOID, labels) if missing else labels

    def outline(
        self,
        index: int,
        inside: ArrayLike = (),
        outside: ArrayLike = (),
        box: ArrayLike | None = None,
    ) -> np.ndarray:
        """Up to eight outlines of one object, as boolean masks, (N, H, W), with the best first.

        The first call downloads SAM 2.1 (156 MB). The first in each part of an image takes seconds.

        Args:
            index: The image's number, from 0.
            inside: The row and column of some pixels of the object, with the most central first.
            outside: Those of pixels that an outline held wrongly.
            box: The top, left, bottom and right around the object, with the ends excluded.

        Example:
            strokes[session.outline(0, inside=[(120, 45)])[0]] = session.classes.index("car")
        """
        refuse_forked()
        return self._outliner.masks(self._images.checked(index), inside, outside, box)

    def suggest(self, count: int = 1, index: int | None = None) -> list[Suggestion]:
        """Where to paint next, best first, with one place for an image.

        Args:
            count: How many places to give at most.
            index: The one image to look at, in place of those in memory and eight others.

        Example:
            ((image, row, column),) = session.suggest()
        """
        _check_count(count)
        if index is not None:
            index = self._images.checked(index)
            return best_places({index: self._learner.uncertainty(self._trained(), index)}, 1)
        known, fit, seen = self._learner.encodings.in_memory(), self._trained(), {}
        random = np.random.default_rng([self._sketch.config.seed, len(known)])
        others = random.permutation(np.setdiff1d(np.arange(len(self)), known))
        for candidate in known + others[: max(_NEW_CANDIDATES, count)].tolist():
            with suppress(InputError):  # An image that cannot be read is skipped.
                seen[candidate] = self._learner.uncertainty(fit, candidate)
        return best_places(seen, count)

    def model(self) -> Segmenter:
        """The head as it stands, for new images. Strokes spread only within `labels`.

        Example:
            session.model().save("runs/painted")
        """
        model = self._learner.model(fit := self._trained())
        classes = {label for runs in fit.painting.outlined.values() for label in runs.classes}
        splitting = Splitting(classes=tuple(sorted(classes))) if classes else None
        return replace(model, splitting=splitting)

    def show(self, folder: str | os.PathLike[str] | None = None) -> Any:
        """The painter, as a widget for a notebook. What is painted there becomes this session's.

        Args:
            folder: Where each stroke is saved, and found again. By default it is `jcseg-paint` in
                the images' folder, or for other images a folder of such a name in the current one.

        Example:
            Session("photos", ["background", "cell"]).show()
        """
        from jcseg_jax.paint.widget import show  # Slow to import.

        return show(self._sketch, self._learner, self._settings, folder)

    def _trained(self) -> Fit:
        if len((painting := self._sketch.painting).painted) < 2:
            raise InputError(TOO_FEW)
        return self._learner.refit(painting)


def _numbered(objects: ArrayLike, shape: tuple[int, int]) -> Runs:
    numbers = np.asarray(objects)
    if numbers.shape != shape or numbers.dtype.kind not in "iuf" or (numbers % 1).any():
        raise InputError(
            f"objects: expected a whole number for each object, in an array of shape {shape}; "
            f"got {numbers.dtype} of shape {numbers.shape}."
        )
    if not (runs := numbered(numbers)).classes and (numbers > 0).any():
        raise InputError(f"objects: an image can have {MOST_OBJECTS:,} at most.")
    return runs


def _check_count(count: Any) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"count: expected 1 or more; got {count!r}.")
