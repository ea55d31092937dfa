"""Fits the linear head as training does, with the features and the last fit's work in memory."""

import threading
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jcseg_jax.config.settings import Config
from jcseg_jax.data.answers import CANNOT_TELL, Place
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.fingerprints import Fingerprints, fingerprint_of
from jcseg_jax.data.looks import Appearance, look_of
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.masks.style import style_of
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.evaluation.suggestions import Uncertainty, rank, uncertainty_on_grid
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.tiles import Tile, grid_shape
from jcseg_jax.heads.head import Answered, Plan, TrainingSet, with_answers
from jcseg_jax.heads.linear.fitting import standardisation
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.heads.linear.rows import sample_of, spots_of
from jcseg_jax.interactive.candidates import Survey
from jcseg_jax.interactive.encodings import Encoded, Encodings
from jcseg_jax.interactive.images import Images
from jcseg_jax.interactive.sketch import Painting
from jcseg_jax.model.blending import blend
from jcseg_jax.model.inputs import Inputs
from jcseg_jax.model.pixel_scorer import PixelScorer, TileFeatures
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.sampling.questions import Known, choose_questions
from jcseg_jax.supervision.known import cut_out, labels_on_grid, pixels_of, rims_on_grid
from jcseg_jax.supervision.spreading import ended, spread
from jcseg_jax.training.calibrating import calibrate_by_shares, with_floors
from jcseg_jax.training.pixels.fusion import score_pixels
from jcseg_jax.training.run import start_run

_CALIBRATION_IMAGES, _MOST_STROKE_CELLS, _SCALING_ROWS = 8, 4_000_000, 1000


@dataclass(frozen=True)
class PaintedTile:
    """A `LabelledTile` that stays equal when a class is added, so that its rows are kept."""

    image: int
    tile: Tile
    labels: Runs
    encodings: Encodings
    classes: int = field(compare=False)
    rims: Runs | None = None
    emphasis: float = 1.0

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([self.labels.count(label) for label in range(self.classes)])

    def maps(self, view: int = 0) -> FeatureMaps:
        return self.encodings.request(self.image, view).result()[self.tile]

    def grid_labels(self) -> np.ndarray:
        return self.labels.labels()

    def showing(self, answers: Mapping[Answered, int]) -> "PaintedTile":
        return replace(self, labels=Runs.of(with_answers(self, answers)))


@dataclass(frozen=True, eq=False)
class Fit:
    painting: Painting
    tiles: list[PaintedTile]
    data: TrainingSet
    head: Linear


class Suggestion(NamedTuple):
    image: int
    row: int
    column: int


class Learner:
    def __init__(self, images: Images, config: Config) -> None:
        self.encodings = Encodings(images, config)
        self._images, self._config, self._views = images, config, config.pixels.views or 2
        self._last: Fit | None = None
        self._fitting = threading.Lock()
        self._survey = Survey(images, lambda at: self.encodings.request(at).result(), config.seed)
        self.encodings.request(0)

    def prepare(self, index: int, views: int | None = None) -> list[Future[Encoded]]:
        """Starts to encode all that strokes on this image will need. Answers need one view."""
        return [self.encodings.request(index, view) for view in range(views or self._views)]

    def refit(self, painting: Painting) -> Fit:
        """Something must be painted or answered."""
        refuse_forked()
        with self._fitting:
            if not self._last or self._last.painting != painting:
                self._last = self._fitted(painting, self._last)
            return self._last

    def scores(self, fit: Fit, index: int) -> np.ndarray:
        """Log-probabilities on the image's grid, with its own strokes spread."""
        encoded, scorer = self.encodings.request(index).result(), self._scorer(fit)
        mirrored = [self.encodings.request(index, view).result() for view in range(1, scorer.views)]

        def score(tile: Tile) -> tuple[Tile, np.ndarray]:
            views = tuple(view[tile] for view in mirrored)
            return tile, scorer.tile_scores(TileFeatures(tile, encoded[tile], None, views))

        scores = np.concatenate(list(blend(map_in_threads(score, encoded))))
        if not (strokes := fit.painting.strokes.get(index)):
            return scores
        if outlined := fit.painting.outlined.get(index):
            # An outline is whole already, and an example of all objects of its class.
            labels = np.arange(scores.shape[2])
            strokes = strokes.mapped(np.where(np.isin(labels, [*outlined.classes]), VOID, labels))
            scores = ended(scores, shrunk(outlined))
        bands = blend((tile, maps.bands) for tile, maps in encoded.items())
        return spread(scores, np.concatenate(list(bands)), shrunk(strokes))

    def questions(
        self,
        painting: Painting,
        count: int,
        asked: Collection[Place] = (),
        most_new: int | None = None,
        without: Collection[int] = (),
    ) -> list[Place]:
        """None is painted, answered, `asked`, or in the images that they are to do `without`.

        `most_new` images are encoded at most.
        """
        refuse_forked()
        taken = {*painting.answers, *asked}
        if not (pool := self._survey.candidates(len(taken) + count, most_new, without)):
            return []
        places, features, channels = pool
        untold = [place for place, label in painting.answers.items() if label == CANNOT_TELL]
        is_taken, is_untold = pool.are_among(taken), pool.are_among(untold)
        is_open, settled, chances = ~is_taken, [features[is_taken & ~is_untold]], None
        for image, strokes in painting.strokes.items():
            if (here := places[:, 0] == image).any():
                is_open[here] &= strokes.labels()[*places[here, 1:].T] == VOID
        if not is_open.any():
            return []
        if len(painting.painted) > 1:
            fit = self.refit(painting)
            chances, rows = fit.head.softmax.chances(features), sample_of(fit.data).labelled
            settled.append(rows.features[rows.is_novel])
        _, scales = standardisation(features[:: 1 + len(features) // _SCALING_ROWS], channels)
        known = Known(np.concatenate(settled), features[is_untold])
        random = np.random.default_rng([self._config.seed, len(taken)])
        chosen = choose_questions(features, scales, is_open, chances, known, count, random)
        return [Place(*place) for place in places[chosen].tolist()]

    def uncertainty(self, fit: Fit, index: int) -> Uncertainty:
        every_maps = self.encodings.request(index).result().values()
        look = np.mean([maps.standardised(fit.head.moments).summary() for maps in every_maps], 0)
        strokes = fit.painting.strokes.get(index)
        marks = shrunk(strokes) >= 0 if strokes else None
        if missing := self._images.missing(index):
            marks = (shrunk(missing) > 0) | (False if marks is None else marks)
        chances = np.exp(self.scores(fit, index))
        return uncertainty_on_grid(chances, look, self._images.shape(index), marks)

    def model(self, fit: Fit) -> Segmenter:
        legend, scorer, shares = fit.painting.legend, self._scorer(fit), fit.head.softmax.shares
        classes, taught = list(legend.classes), fit.painting.images
        sampled = sorted(fit.painting.strokes) or taught
        sampled = sampled[:: -(-len(sampled) // _CALIBRATION_IMAGES)]
        with start_run(self._config) as run:
            tiles = [tile.showing(fit.data.answers) for tile in fit.tiles if tile.image in sampled]
            sample = score_pixels(run, scorer, tiles, shares).sample  # type: ignore[arg-type]
            calibrated = calibrate_by_shares(run, sample, pixels_of(shares), classes)
            held_out = np.zeros(len(self._images), bool)
            calibrated = with_floors(run, calibrated, sample, held_out, classes)
        sides = [float(np.sqrt(np.prod(self._images.shape(index)))) for index in taught]
        images = map(self._images.read, taught)
        pairs = ((look_of(image), fingerprint_of(image.rgb)) for image in images)
        looks, fingerprints = zip(*pairs, strict=True)
        reading, appearance = self._images.reading, Appearance.of(looks)
        return Segmenter(
            classes,
            scorer,
            Inputs(reading, appearance, (min(sides), max(sides)), scorer.resizes),
            *calibrated.without_sharpening(),
            mask_style=style_of(legend, [], classes),
            trained_on=Fingerprints.of(fingerprints),
        )

    def _scorer(self, fit: Fit) -> PixelScorer:
        resolution, views = self.encodings.resolution, self._config.pixels.views or 1
        assert resolution
        return PixelScorer(resolution, self.encodings.encoder, fit.head, views=views)

    def _fitted(self, painting: Painting, last: Fit | None) -> Fit:
        names, taught = painting.legend.classes, painting.images
        tiles, memo, start = [], {}, None
        if last:
            same = {at for at in taught if last.painting.drawn(at) == painting.drawn(at)}
            tiles = [replace(tile, classes=len(names)) for tile in last.tiles if tile.image in same]
            memo = {key: kept for key, kept in last.data.memo.copy().items() if key.image in same}
            earlier = last.painting.legend.classes
            start = last.head if names[: len(earlier)] == earlier else None
        for index in set(taught) - {tile.image for tile in tiles}:
            drawn, outlined = painting.drawn(index)
            places = list(self.prepare(index, None if drawn else 1)[0].result())
            grid = labels_on_grid(shrunk(drawn) if drawn else None, grid_shape(places[0].working))
            missing = self._images.missing(index)
            rims = rims_on_grid(shrunk(outlined), grid, missing) if outlined else None
            for place in places:
                tile = PaintedTile(index, place, cut_out(place, grid), self.encodings, len(names))
                tiles.append(tile if rims is None else replace(tile, rims=cut_out(place, rims)))
        tiles.sort(key=lambda tile: tile.image)
        answers = {
            Answered(image, *spots_of(np.array(pixel), self._images.shape(image))): label
            for (image, *pixel), label in painting.answers.items()
            if label != CANNOT_TELL
        }
        plan = Plan(seed=self._config.seed)
        data = TrainingSet(tiles, views=self._views, plan=plan, memo=memo, answers=answers)
        return Fit(painting, tiles, data, Linear.fit(data, start))


def best_places(seen: Mapping[int, Uncertainty], count: int) -> list[Suggestion]:
    """Among those images, by their indices."""
    indices = (list(seen)[place] for place in rank(list(seen.values()), count))
    return [Suggestion(index, *seen[index].place) for index in indices]


def shrunk(strokes: Runs) -> np.ndarray:
    """As an array, which is smaller if the image is far larger than its grid."""
    return strokes.within(Window.whole(strokes.shape, _MOST_STROKE_CELLS))
