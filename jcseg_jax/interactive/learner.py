"""Fits the linear head as training does, with the features and the last fit's work in memory."""

import threading
from collections import OrderedDict
from collections.abc import Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jcseg_jax.config.settings import Config
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.fingerprints import Fingerprints, fingerprint_of
from jcseg_jax.data.looks import Appearance, look_of
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.masks.style import style_of
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.evaluation.suggestions import Uncertainty, rank, uncertainty_on_grid
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.stores import room_for_maps
from jcseg_jax.features.tiles import FLIPS, Resolution, Tile, canvas_of, grid_shape
from jcseg_jax.heads.head import Plan, TrainingSet
from jcseg_jax.heads.linear.fitting import Unseen, judge_unseen
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.heads.linear.rows import sample_of
from jcseg_jax.interactive.images import Images
from jcseg_jax.interactive.sketch import Painting
from jcseg_jax.model.blending import blend
from jcseg_jax.model.inputs import Inputs
from jcseg_jax.model.pixel_scorer import PixelScorer, TileFeatures, workers_for
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.compiler import keeping_compilations
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.cache import default_directory
from jcseg_jax.supervision.known import labels_on_grid, pixels_of
from jcseg_jax.supervision.spreading import spread
from jcseg_jax.training.calibrating import calibrate_by_shares, with_floors
from jcseg_jax.training.pixels.fusion import score_pixels
from jcseg_jax.training.pixels.scale import resolution_without_labels
from jcseg_jax.training.run import backbone_for, start_run

Encoded = dict[Tile, FeatureMaps]  # row by row
_CALIBRATION_IMAGES, _MOST_STROKE_CELLS = 8, 4_000_000


class Encodings:
    """Encodes images in the background, and keeps the latest ones that fit in memory."""

    def __init__(self, images: Images, config: Config) -> None:
        self.cache = config.cache or default_directory()
        self.resolution: Resolution | None = None  # until an image is encoded
        self._images, self._config = images, config
        self._entries: OrderedDict[tuple[int, int], Future[Encoded]] = OrderedDict()
        self._worker, self._lock = ThreadPoolExecutor(1, "jcseg-encoder"), threading.Lock()

    def request(self, index: int, view: int = 0) -> Future[Encoded]:
        """`view` is a place in `FLIPS`. What has failed is tried again."""
        with self._lock:
            entry = self._entries.get((index, view))
            if entry is None or (entry.done() and entry.exception()):
                entry = self._entries[index, view] = self._worker.submit(self._encode, index, view)
            self._entries.move_to_end((index, view))
            return entry

    def in_memory(self) -> list[int]:
        with self._lock:
            return [at for (at, view), entry in self._entries.items() if not view and _size(entry)]

    @property
    def has_encoder(self) -> bool:
        return "encoder" in vars(self)

    @cached_property
    def encoder(self) -> Encoder:
        """The worker is the first to ask, as it may have to be downloaded."""
        return Encoder(backbone_for(self._config, self.cache))

    def _encode(self, index: int, view: int) -> Encoded:
        picture = self._images.read(index)
        self.resolution = self.resolution or resolution_without_labels(
            self._config, self._images.sampled_shapes() or [picture.shape]
        )
        tiles, encoder = self.resolution.tiles(picture.extent), self.encoder

        def encode(tile: Tile) -> FeatureMaps:
            return encoder.encode([np.flip(canvas_of(picture, tile), FLIPS[view])])[0]

        with keeping_compilations(self.cache):
            maps = list(map_in_threads(encode, tiles, workers_for(len(tiles))))
        room = room_for_maps(self._config.memory_gb) - _bytes(maps)
        with self._lock:
            for key, entry in reversed([*self._entries.items()]):
                room -= (size := _size(entry))
                if size and room < 0:
                    del self._entries[key]
        return dict(zip(tiles, maps, strict=True))


@dataclass(frozen=True)
class PaintedTile:
    """A `LabelledTile` that stays equal when a class is added, so that its rows are kept."""

    image: int
    tile: Tile
    labels: Runs
    encodings: Encodings
    classes: int = field(compare=False)
    emphasis: float = 1.0

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([self.labels.count(label) for label in range(self.classes)])

    def maps(self, view: int = 0) -> FeatureMaps:
        return self.encodings.request(self.image, view).result()[self.tile]

    def grid_labels(self) -> np.ndarray:
        return self.labels.labels()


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
        self.encodings.request(0)

    def prepare(self, index: int) -> list[Future[Encoded]]:
        """Starts to encode all that strokes on this image will need."""
        return [self.encodings.request(index, view) for view in range(self._views)]

    def refit(self, painting: Painting) -> Fit:
        """Something must be painted."""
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
        bands = blend((tile, maps.bands) for tile, maps in encoded.items())
        return spread(scores, np.concatenate(list(bands)), shrunk(strokes))

    def unseen(self, fit: Fit, leaving_out: Collection[int] = ()) -> Unseen | None:
        """None while fewer than two classes have two strokes."""
        data = replace(fit.data, held_out=frozenset(leaving_out))
        return judge_unseen(sample_of(data)) if data.tiles else None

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
        (legend, strokes), scorer, shares = fit.painting, self._scorer(fit), fit.head.softmax.shares
        classes, sampled = list(legend.classes), sorted(strokes)
        sampled = sampled[:: -(-len(sampled) // _CALIBRATION_IMAGES)]
        with start_run(self._config) as run:
            tiles = [tile for tile in fit.tiles if tile.image in sampled]
            sample = score_pixels(run, scorer, tiles, shares).sample  # type: ignore[arg-type]
            calibrated = calibrate_by_shares(run, sample, pixels_of(shares), classes)
            held_out = np.zeros(len(self._images), bool)
            calibrated = with_floors(run, calibrated, sample, held_out, classes)
        sides = [float(np.sqrt(np.prod(painted.shape))) for painted in strokes.values()]
        images = map(self._images.read, sorted(strokes))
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
        names, strokes = painting.legend.classes, painting.strokes
        tiles, memo, start = [], {}, None
        if last:
            same = {at for at, runs in last.painting.strokes.items() if runs is strokes.get(at)}
            tiles = [replace(tile, classes=len(names)) for tile in last.tiles if tile.image in same]
            memo = {tile: kept for tile, kept in last.data.memo.items() if tile.image in same}
            earlier = last.painting.legend.classes
            start = last.head if names[: len(earlier)] == earlier else None
        for index in strokes.keys() - {tile.image for tile in tiles}:
            places = list(self.prepare(index)[0].result())
            grid = labels_on_grid(shrunk(strokes[index]), grid_shape(places[0].working))
            for place in places:
                labels = Runs.of(place.filled_up(grid[place.cells], VOID))
                tiles.append(PaintedTile(index, place, labels, self.encodings, len(names)))
        tiles.sort(key=lambda tile: tile.image)
        data = TrainingSet(tiles, views=self._views, plan=Plan(seed=self._config.seed), memo=memo)
        return Fit(painting, tiles, data, Linear.fit(data, start))


def best_places(seen: Mapping[int, Uncertainty], count: int) -> list[Suggestion]:
    """Among those images, by their indices."""
    indices = (list(seen)[place] for place in rank(list(seen.values()), count))
    return [Suggestion(index, *seen[index].place) for index in indices]


def shrunk(strokes: Runs) -> np.ndarray:
    """As an array, which is smaller if the image is far larger than its grid."""
    return strokes.within(Window.whole(strokes.shape, _MOST_STROKE_CELLS))


def _size(entry: Future[Encoded]) -> int:
    return _bytes([*entry.result().values()]) if entry.done() and not entry.exception() else 0


def _bytes(maps: list[FeatureMaps]) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(maps))
