"""Fits the linear head to a session's strokes, and keeps what the next fit can use again."""

import threading
from collections.abc import Collection, Iterable
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.config.settings import Config
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.fingerprints import Fingerprints, fingerprint_of
from jcseg_jax.data.looks import Appearance, look_of
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.masks.style import style_of
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation.suggestions import Uncertainty, rank, uncertainty_on_grid
from jcseg_jax.features.tiles import grid_shape
from jcseg_jax.heads.linear.fitting import Unseen, judge_unseen
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.heads.linear.rows import ROWS, Quota, Rows, rows_of, stroke_numbers
from jcseg_jax.model.blending import blend
from jcseg_jax.model.inputs import Inputs
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.compiler import keeping_compilations
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.session.encodings import Encoded, Encodings
from jcseg_jax.session.images import Images
from jcseg_jax.session.strokes import Painting
from jcseg_jax.supervision.known import labels_on_grid
from jcseg_jax.supervision.spreading import spread
from jcseg_jax.supervision.strokes import pixels_of, reweighted
from jcseg_jax.training.calibrating import calibrate_by_shares
from jcseg_jax.training.run import start_run

_CALIBRATION_IMAGES, _CALIBRATION_ROWS = 8, 10_000
_MOST_STROKE_CELLS = 4_000_000


class Suggestion(NamedTuple):
    image: int
    row: int
    column: int


class Fit(NamedTuple):
    head: Linear
    legend: Legend
    strokes: dict[int, Runs]
    rows: dict[int, list[Rows]]


class Learner:
    def __init__(self, images: Images, config: Config) -> None:
        self.encodings = Encodings(images, config)
        self.last: Fit | None = None
        self._images, self._config, self._fitting = images, config, threading.Lock()

    def views(self, index: int) -> list[Future[Encoded]]:
        """Starts to encode all that strokes on this image will need."""
        return [self.encodings.request(index, v) for v in range(self._config.pixels.views or 2)]

    def refit(self, painting: Painting) -> Fit | None:
        """None while nothing is painted."""
        refuse_forked()
        if not painting.strokes:
            return None
        with self._fitting:
            last = self.last
            if not last or last.legend is not painting.legend or last.strokes != painting.strokes:
                last = self.last = self._fitted(painting, last)
            return last

    def warm_up(self, legend: Legend, index: int) -> None:
        """Compiles for these classes, so that the first stroke need not wait for that."""
        stripes = np.arange(64).reshape(8, 8) % len(legend.classes)
        with self._fitting, keeping_compilations(self.encodings.cache):
            self.scores(self._fitted(Painting(legend, {index: Runs.of(stripes)}), None), index)

    def scores(self, fit: Fit, index: int) -> np.ndarray:
        """Log-probabilities on the image's grid, with its own strokes spread."""
        encoded = self.encodings.request(index).result()
        scores = _head_scores(fit.head, encoded)
        if index not in fit.strokes:
            return scores
        bands = _joined(encoded, (maps.bands for maps in encoded.maps))
        return spread(scores, bands, drawn(fit.strokes[index]))

    def unseen(self, fit: Fit, leaving_out: Collection[int] = ()) -> Unseen | None:
        """None while fewer than two classes have two strokes."""
        parts = [p for i in sorted(fit.rows.keys() - set(leaving_out)) for p in fit.rows[i]]
        channels = self.encodings.encoder.backbone.channels
        return judge_unseen(parts, channels, len(fit.legend.classes), ROWS) if parts else None

    def suggest(self, fit: Fit, indices: Iterable[int], count: int) -> list[Suggestion]:
        """Among those of the images that can be read."""
        seen: dict[int, Uncertainty] = {}
        for index in indices:
            with suppress(InputError):
                seen[index] = self.uncertainty(fit, index)
        best = (list(seen)[place] for place in rank(list(seen.values()), count))
        return [Suggestion(index, *seen[index].place) for index in best]

    def uncertainty(self, fit: Fit, index: int) -> Uncertainty:
        encoded = self.encodings.request(index).result()
        looks = [maps.standardised(fit.head.moments).summary() for maps in encoded.maps]
        marks = drawn(fit.strokes[index]) >= 0 if index in fit.strokes else None
        chances, shape = np.exp(self.scores(fit, index)), self._images.shape(index)
        if missing := self._images.missing(index):
            marks = (drawn(missing) > 0) | (False if marks is None else marks)
        return uncertainty_on_grid(chances, np.mean(looks, axis=0), shape, marks)

    def model(self, fit: Fit) -> Segmenter:
        shares, encodings, classes = fit.head.softmax.shares, self.encodings, fit.legend.classes
        with start_run(self._config) as run:
            sample = reweighted(self._sample(fit), shares)
            calibrated = calibrate_by_shares(run, sample, pixels_of(shares), classes)
        views = self._config.pixels.views or 1
        assert encodings.resolution
        scorer = PixelScorer(encodings.resolution, encodings.encoder, fit.head, views=views)
        sides = [float(np.sqrt(np.prod(own.shape))) for own in fit.strokes.values()]
        images = map(self._images.read, sorted(fit.strokes))
        pairs = ((look_of(image), fingerprint_of(image.rgb)) for image in images)
        looks, fingerprints = zip(*pairs, strict=True)
        inputs = Inputs(
            self._images.reading, Appearance.of(looks), (min(sides), max(sides)), scorer.resizes
        )
        return Segmenter(
            list(classes),
            scorer,
            inputs,
            *calibrated.no_colder(),
            mask_style=style_of(fit.legend, [], classes),
            trained_on=Fingerprints.of(fingerprints),
        )

    def _fitted(self, painting: Painting, last: Fit | None) -> Fit:
        legend, strokes = painting
        rows = {
            index: last.rows[index]
            if last and last.strokes.get(index) is strokes[index]
            else self._draw_rows(index, strokes)
            for index in sorted(strokes)
        }
        goes_on = last and legend.classes[: len(last.legend.classes)] == last.legend.classes
        # Later strokes compile nothing, so only a first fit has anything to keep.
        is_new = not last or last.legend is not legend
        with keeping_compilations(self.encodings.cache) if is_new else nullcontext():
            parts = [part for own in rows.values() for part in own]
            channels = self.encodings.encoder.backbone.channels
            start = last.head if last and goes_on else None
            head = Linear.of_rows(parts, channels, len(legend.classes), start)
        return Fit(head, legend, strokes, rows)

    def _draw_rows(self, index: int, strokes: dict[int, Runs]) -> list[Rows]:
        views = [request.result() for request in self.views(index)]
        tiles, random = views[0].tiles, np.random.default_rng([self._config.seed, index])
        grid = labels_on_grid(drawn(strokes[index]), grid_shape(tiles[0].working))
        pairs = sum(len(own.classes) for own in strokes.values())
        quota, numbers = Quota.among(len(strokes) * len(tiles), pairs, ROWS), stroke_numbers(grid)
        parts = []
        for place, tile in enumerate(tiles):
            labels, own = (tile.filled_up(one[tile.cells], VOID) for one in (grid, numbers))
            parts.append(rows_of([v.maps[place] for v in views], labels, index, random, quota, own))
        return parts

    def _sample(self, fit: Fit) -> PixelSample:
        parts, painted = [], sorted(fit.strokes)
        for index in painted[:: -(-len(painted) // _CALIBRATION_IMAGES)]:
            scores = _head_scores(fit.head, self.encodings.request(index).result())
            labels = labels_on_grid(drawn(fit.strokes[index]), scores.shape[:2]).ravel()
            cells = np.flatnonzero(labels >= 0)
            cells = cells[:: -(-len(cells) // _CALIBRATION_ROWS)]
            ones = np.ones(len(cells), np.int32)
            rows = scores.reshape(len(labels), -1)[cells]
            parts.append((rows, labels[cells].astype(np.int32), ones, index * ones))
        return PixelSample(*map(np.concatenate, zip(*parts, strict=True)))


def drawn(strokes: Runs) -> np.ndarray:
    """Shrunk, if the image is far larger than its grid."""
    return strokes.within(Window.whole(strokes.shape, _MOST_STROKE_CELLS))


def _head_scores(head: Linear, encoded: Encoded) -> np.ndarray:
    pairs = zip(*encoded, strict=True)
    return _joined(encoded, (head.scores(maps, tile.heights) for tile, maps in pairs))


def _joined(encoded: Encoded, grids: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate(list(blend(zip(encoded.tiles, grids, strict=True))))
