"""The loop of painting, refitting and looking."""

import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.calibration.upsampling import GridScores
from jcseg_jax.data.dataset import VOID
from jcseg_jax.errors import InputError
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.session.images import Images
from jcseg_jax.session.learner import Fit, Learner, Suggestion
from jcseg_jax.session.strokes import Painting, legend_for, strokes_of, with_class
from jcseg_jax.training.from_arrays import config_for_arrays

_NEW_CANDIDATES = 8


class Session:
    """Learns from strokes while they are painted. Its methods may be called from any thread.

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
        self._settings = settings
        self._config = config = config_for_arrays(classes, settings)
        for key, is_set in {
            "model": config.kind == "regions" or config.model == "fused",
            "supervision": config.supervision == "weak",
            "finetune.steps": config.finetune.steps,
            "pixels.region_weight": config.pixels.region_weight,
            "instances": config.data.instances,
            "distributed": config.distributed,
        }.items():
            if is_set:
                raise InputError(f"{key}: a session fits the linear head to strokes. Use fit.")
        self._painting = Painting(legend_for(config.data), {})
        self._images = images if isinstance(images, Images) else Images(images, config.data, axes)
        self._learner = Learner(self._images, config)
        self._changing = threading.RLock()  # No fit holds it, so painting never waits for one.
        self._learner.encodings.request(0)

    def __len__(self) -> int:
        return len(self._images)

    @property
    def classes(self) -> list[str]:
        """The names that the indices of `labels` stand for."""
        return list(self._painting.legend.classes)

    def path(self, index: int) -> Path | None:
        """The image's file, if it has one."""
        return self._images.path(self._images.checked(index))

    def add_class(self, name: str) -> int:
        """Returns the value that paints it."""
        with self._changing:
            legend, value = with_class(self._painting.legend, name)
            self._painting = self._painting._replace(legend=legend)
            return value

    def set_strokes(self, index: int, strokes: np.ndarray | None) -> None:
        """Replaces an image's strokes: (H, W) class values, with -1 where there is none."""
        index = self._images.checked(index)
        shape, name = self._images.shape(index), self._images.name(index)
        missing = self._images.missing(index)
        with self._changing:
            legend, earlier = self._painting
            own = strokes_of(strokes, shape, legend, name, missing)
            others = {i: one for i, one in earlier.items() if i != index}
            self._painting = Painting(legend, others | ({index: own} if own else {}))
        if own:
            self._learner.views(index)

    def labels(self, index: int) -> np.ndarray:
        """The class index of each pixel, (H, W), which agrees with the image's strokes.

        Until something is painted, all are -1, as are the pixels without data.
        """
        index = self._images.checked(index)
        shape = self._images.shape(index)
        self._learner.encodings.request(index)
        if (fit := self._learner.refit(self._painting)) is None:
            return np.full(shape, VOID, np.int32)
        scores, own = self._learner.scores(fit, index), fit.strokes.get(index)
        labels = GridScores.of(scores, shape).labels().astype(np.int32)
        labels = np.where((drawn := own.labels()) >= 0, drawn, labels) if own else labels
        missing = self._images.missing(index)
        return np.where(missing.labels(), VOID, labels) if missing else labels

    def suggest(self, count: int = 1, index: int | None = None) -> list[Suggestion]:
        """Where to paint next, best first: an image, and a row and a column in it.

        It looks at the images in memory and at eight others, or at the one `index` alone.
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"count: expected 1 or more; got {count!r}.")
        indices = self._candidates(count) if index is None else [self._images.checked(index)]
        fit = self._trained()
        if index is not None:
            self._learner.encodings.request(indices[0]).result()  # Among several, it is skipped.
        return self._learner.suggest(fit, indices, count)

    def model(self) -> Segmenter:
        """The head as it stands, for new images. Strokes spread only within `labels`."""
        return self._learner.model(self._trained())

    def show(self, folder: str | os.PathLike[str] | None = None) -> Any:
        """The painter, as a widget for a notebook. What is painted there becomes this session's.

        Args:
            folder: Where each stroke is saved, and found again. By default it is `jcseg-paint` in
                the images' folder, or for other images a folder of such a name in the current one.
        """
        from jcseg_jax.paint.widget import show  # Slow to import.

        return show(self, folder)

    def _trained(self) -> Fit:
        fit = self._learner.refit(self._painting)
        if fit is None or fit.head.learned.sum() < 2:
            raise InputError("Paint at least two classes first.")
        return fit

    def _candidates(self, count: int) -> list[int]:
        known = self._learner.encodings.in_memory()
        others = np.setdiff1d(np.arange(len(self)), known)
        random = np.random.default_rng([self._config.seed, len(known)])
        return known + random.permutation(others)[: max(_NEW_CANDIDATES, count)].tolist()
