"""The loop of painting, refitting and looking."""

import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from jcseg_jax.calibration.search.pixel_sample import PixelSample
from jcseg_jax.calibration.upsampling import label_bands
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.style import style_of
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation.suggestions import Uncertainty, rank, uncertainty_on_grid
from jcseg_jax.features.tiles import grid_shape
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.heads.linear.rows import ROWS, Quota, Rows, rows_of
from jcseg_jax.model.blending import blend
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.compiler import keeping_compilations
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.session.encodings import Encoded, Encodings
from jcseg_jax.session.images import Images
from jcseg_jax.session.strokes import Strokes, legend_for, with_class
from jcseg_jax.supervision.known import labels_on_grid
from jcseg_jax.supervision.spreading import spread
from jcseg_jax.supervision.strokes import pixels_of, reweighted
from jcseg_jax.training.calibrating import calibrate_by_shares
from jcseg_jax.training.from_arrays import config_for_arrays
from jcseg_jax.training.run import start_run

_CALIBRATION_IMAGES, _CALIBRATION_ROWS = 8, 10_000
_NEW_CANDIDATES = 8


class Suggestion(NamedTuple):
    image: int
    row: int
    column: int


class _Fit(NamedTuple):
    head: Linear
    legend: Legend
    strokes: dict[int, Strokes]


class Session:
    """Learns from strokes while they are painted. Its methods may be called from any thread.

    Args:
        images: A folder, one image, or a sequence of arrays, Pillow images or files.
        classes: As for `fit`. A class needs no stroke yet, and the list may be empty.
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
        **settings: Any,
    ) -> None:
        refuse_forked()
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
        self._legend, self._images = legend_for(config.data), Images(images, config.data)
        self._encodings, self._views = Encodings(self._images, config), config.pixels.views or 2
        self._strokes: dict[int, Strokes] = {}
        self._rows: dict[int, tuple[Strokes, list[Rows]]] = {}
        self._last: _Fit | None = None
        # Painting takes the first alone, and so never waits for a fit.
        self._changing, self._fitting = threading.Lock(), threading.Lock()
        self._encodings.request(0)

    def __len__(self) -> int:
        return len(self._images)

    @property
    def classes(self) -> list[str]:
        """The names that the indices of `labels` stand for."""
        return list(self._legend.classes)

    def path(self, index: int) -> Path | None:
        """The image's file, if it has one."""
        return self._images.path(self._images.checked(index))

    def add_class(self, name: str) -> int:
        """Returns the value that paints it."""
        with self._changing:
            self._legend, value = with_class(self._legend, name)
            return value

    def set_strokes(self, index: int, strokes: np.ndarray | None) -> None:
        """Replaces an image's strokes: (H, W) class values, with -1 where there is none."""
        index = self._images.checked(index)
        own = Strokes.of(strokes, self._images.shape(index), self._legend, self._images.name(index))
        with self._changing:
            others = {i: one for i, one in self._strokes.items() if i != index}
            self._strokes = others | ({index: own} if own else {})
        for view in range(self._views if own else 0):
            self._encodings.request(index, view)

    def labels(self, index: int) -> np.ndarray:
        """The class index of each pixel, (H, W), which agrees with the image's strokes.

        Until something is painted, all are -1.
        """
        index = self._images.checked(index)
        shape, encoding = self._images.shape(index), self._encodings.request(index)
        if (fit := self._refitted()) is None:
            return np.full(shape, VOID, np.int32)
        scores, own = self._scores(fit, index, encoding.result()), fit.strokes.get(index)
        plain = -np.ones(scores.shape[2]), np.zeros(scores.shape[2])
        labels = label_bands([scores], scores.shape, shape, [plain])[0].astype(np.int32)
        return np.where((drawn := own.labels()) >= 0, drawn, labels) if own else labels

    def suggest(self, count: int = 1, index: int | None = None) -> list[Suggestion]:
        """Where to paint next, best first: an image, and a row and a column in it.

        It looks at the images in memory and at eight others, or at the one `index` alone.
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"count: expected 1 or more; got {count!r}.")
        indices = self._candidates(count) if index is None else [self._images.checked(index)]
        fit, seen = self._trained(), dict[int, Uncertainty]()
        for own in indices:
            try:
                encoded = self._encodings.request(own).result()
            except InputError:
                if index is None:
                    continue
                raise
            looks = [maps.standardised(fit.head.moments).summary() for maps in encoded.maps]
            drawn = fit.strokes[own].labels() >= 0 if own in fit.strokes else None
            chances, shape = np.exp(self._scores(fit, own, encoded)), self._images.shape(own)
            seen[own] = uncertainty_on_grid(chances, np.mean(looks, axis=0), shape, drawn)
        best = (list(seen)[place] for place in rank(list(seen.values()), count))
        return [Suggestion(own, *seen[own].place) for own in best]

    def model(self) -> Segmenter:
        """The head as it stands, for new images. Strokes spread only within `labels`."""
        head, legend, strokes = fit = self._trained()
        shares, encodings = head.softmax.shares, self._encodings
        with start_run(self._config) as run:
            sample = reweighted(self._sample(fit), shares)
            calibrated = calibrate_by_shares(run, sample, pixels_of(shares), legend.classes)
        views = self._config.pixels.views or 1
        assert encodings.resolution
        scorer = PixelScorer(encodings.resolution, encodings.encoder, head, views=views)
        sides = [float(np.sqrt(np.prod(own.shape))) for own in strokes.values()]
        return Segmenter(
            list(legend.classes),
            calibrated.calibrations,
            scorer,
            self._images.reading,
            calibrated.no_colder().temperatures,
            style_of(legend, [], legend.classes),
            (min(sides), max(sides)),
        )

    def _trained(self) -> _Fit:
        fit = self._refitted()
        if fit is None or fit.head.learned.sum() < 2:
            raise InputError("Paint at least two classes first.")
        return fit

    def _refitted(self) -> _Fit | None:
        refuse_forked()
        with self._fitting:
            with self._changing:
                legend, strokes, last = self._legend, self._strokes, self._last
            if not strokes:
                return None
            if last and last.legend is legend and last.strokes == strokes:
                return last
            self._rows = {i: kept for i, kept in self._rows.items() if kept[0] is strokes.get(i)}
            # Later strokes compile nothing, so only a first fit has anything to keep.
            is_new = not last or last.legend is not legend
            for index in strokes.keys() - self._rows.keys():
                self._rows[index] = strokes[index], self._draw_rows(index, strokes)
            parts = [part for index in sorted(strokes) for part in self._rows[index][1]]
            with keeping_compilations(self._encodings.cache) if is_new else nullcontext():
                channels = self._encodings.encoder.backbone.channels
                head = Linear.of_rows(parts, channels, len(legend.classes), last and last.head)
            self._last = _Fit(head, legend, strokes)
            return self._last

    def _draw_rows(self, index: int, strokes: dict[int, Strokes]) -> list[Rows]:
        requests = [self._encodings.request(index, view) for view in range(self._views)]
        views = [request.result() for request in requests]
        tiles, random = views[0].tiles, np.random.default_rng([self._config.seed, index])
        grid = labels_on_grid(strokes[index].labels(), grid_shape(tiles[0].working))
        pairs = sum(len(own.classes) for own in strokes.values())
        quota, parts = Quota.among(len(strokes) * len(tiles), pairs, ROWS), []
        for place, tile in enumerate(tiles):
            labels = tile.filled_up(grid[tile.cells], VOID)
            parts.append(rows_of([own.maps[place] for own in views], labels, index, random, quota))
        return parts

    def _scores(self, fit: _Fit, index: int, encoded: Encoded) -> np.ndarray:
        """On the image's grid, with its own strokes spread."""
        scores = _head_scores(fit.head, encoded)
        if index not in fit.strokes:
            return scores
        bands = _joined(encoded, (maps.bands for maps in encoded.maps))
        return spread(scores, bands, fit.strokes[index].labels())

    def _sample(self, fit: _Fit) -> PixelSample:
        parts, painted = [], sorted(fit.strokes)
        for index in painted[:: -(-len(painted) // _CALIBRATION_IMAGES)]:
            scores = _head_scores(fit.head, self._encodings.request(index).result())
            labels = labels_on_grid(fit.strokes[index].labels(), scores.shape[:2]).ravel()
            cells = np.flatnonzero(labels >= 0)
            cells = cells[:: -(-len(cells) // _CALIBRATION_ROWS)]
            ones = np.ones(len(cells), np.int32)
            rows = scores.reshape(len(labels), -1)[cells]
            parts.append((rows, labels[cells].astype(np.int32), ones, index * ones))
        return PixelSample(*map(np.concatenate, zip(*parts, strict=True)))

    def _candidates(self, count: int) -> list[int]:
        known = self._encodings.in_memory()
        others = np.setdiff1d(np.arange(len(self)), known)
        random = np.random.default_rng([self._config.seed, len(known)])
        return known + random.permutation(others)[: max(_NEW_CANDIDATES, count)].tolist()


def _head_scores(head: Linear, encoded: Encoded) -> np.ndarray:
    pairs = zip(*encoded, strict=True)
    return _joined(encoded, (head.scores(maps, tile.heights) for tile, maps in pairs))


def _joined(encoded: Encoded, grids: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate(list(blend(zip(encoded.tiles, grids, strict=True))))
