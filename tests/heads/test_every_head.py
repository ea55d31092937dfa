"""What each head in the registry must do, on maps that are generated and stay in memory."""

import copy
import json

import numpy as np
import pytest
from scipy.special import logsumexp

from jcseg_jax.features.maps import STRIDES, FeatureMaps
from jcseg_jax.features.tiles import FLIPS, Tile, grid_shape
from jcseg_jax.heads.head import LabelledTile
from jcseg_jax.heads.registry import HEADS
from tests.export.graphs import exported

SHAPE, CHANNELS = (32, 64), 4
CLASSES, UNLABELLED = 4, 2


def tile_of(seed, classes=(0, 1, 3), labelled=0.5):
    """Blocks of classes. In each map, a class raises its own channel above the noise."""
    random = np.random.default_rng(seed)
    blocks = random.choice(classes, (SHAPE[0] // 16, SHAPE[1] // 16))
    truth = np.pad(blocks.repeat(16, 0).repeat(16, 1), (0, 1), "edge")
    codes = []
    for stride in STRIDES:
        signal = np.eye(CHANNELS)[truth[::stride, ::stride]]
        codes.append((150 * signal + random.integers(100, size=signal.shape)).astype(np.uint8))
    ranges = np.float32([[0.02], [-1]]).repeat(CHANNELS * len(STRIDES), axis=1)
    labels = np.where(random.random(grid_shape(SHAPE)) < labelled, truth[:-1:2, :-1:2], -1)
    heights = Tile(0, 0, SHAPE, SHAPE).heights
    maps = FeatureMaps(tuple(codes), ranges, (truth[::2, ::2, None] / CLASSES).astype(np.float16))
    return LabelledTile(maps, heights, labels.astype(np.int16))


TILES = [tile_of(seed) for seed in range(6)]
NEW = tile_of(100, labelled=1)


def scores_of(head, tile=NEW):
    return head.scores(tile.maps, tile.heights)


def accuracy(head, tile):
    return np.mean((scores_of(head, tile).argmax(axis=2) == tile.labels)[tile.labels >= 0])


@pytest.fixture(scope="module", params=HEADS)
def head(request):
    return HEADS[request.param].fit(TILES, CLASSES)


def test_it_learns_its_tiles_and_labels_a_new_one(head):
    assert type(head) is HEADS[head.kind]
    assert min(accuracy(head, tile) for tile in TILES) > 0.95
    assert accuracy(head, NEW) > 0.85


def test_scores_are_log_probabilities_on_the_tiles_grid(head):
    scores = scores_of(head)
    assert (scores.shape, scores.dtype) == ((*grid_shape(SHAPE), CLASSES), np.float32)
    assert np.isfinite(scores).all()
    np.testing.assert_allclose(logsumexp(scores, axis=2), 0, atol=1e-5)


def test_a_class_without_labels_never_wins(head):
    assert head.learned.tolist() == [label != UNLABELLED for label in range(CLASSES)]
    scores = scores_of(head, tile_of(0, [UNLABELLED]))
    # By a margin that no calibration makes up.
    assert (scores[..., UNLABELLED] < scores[..., head.learned].min(axis=2) - 100).all()


def test_a_fit_carries_on_from_a_start_and_leaves_it_as_it_is(head):
    saved, scores = copy.deepcopy(head.saved()), scores_of(head).copy()
    more = [tile_of(seed, range(CLASSES)) for seed in range(6, 9)]
    later = type(head).fit(TILES + more, CLASSES, start=head)
    assert later.learned.all() and min(accuracy(later, tile) for tile in more) > 0.95
    np.testing.assert_equal(head.saved(), saved)
    np.testing.assert_array_equal(scores_of(head), scores)


def test_it_is_restored_from_json_and_plain_arrays(head, tmp_path):
    facts, arrays = head.saved()
    np.savez(tmp_path / "head.npz", **arrays, other=np.zeros(1))
    with np.load(tmp_path / "head.npz", allow_pickle=False) as read:
        restored = HEADS[head.kind].restored(json.loads(json.dumps(facts)) | {"other": 1}, {**read})
    np.testing.assert_array_equal(scores_of(restored), scores_of(head))
    np.testing.assert_array_equal(restored.moments, head.moments)
    np.testing.assert_array_equal(restored.learned, head.learned)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_scores_of_mirrored_views_are_mirrored_back(head, count):
    views, each = [], []
    for axes in FLIPS[:count]:
        codes = tuple(np.flip(own, axes) for own in NEW.maps.codes)
        views.append(NEW.maps._replace(codes=codes, bands=np.flip(NEW.maps.bands, axes)))
        each.append(np.flip(head.scores(views[-1], NEW.heights), axes))
    mean = head.mean_scores(views, NEW.heights)
    np.testing.assert_allclose(mean, np.mean(each, axis=0), rtol=1e-5, atol=1e-5)
    assert np.mean(mean.argmax(axis=2) == NEW.labels) > 0.75


def test_its_export_gives_its_scores(head):
    def scores(heights, ranges, bands, *codes):
        return head.traced(FeatureMaps(codes, ranges, bands), heights)

    maps = NEW.maps
    (found,) = exported(scores, [NEW.heights, maps.ranges, maps.bands.astype("f"), *maps.codes])
    np.testing.assert_allclose(found, scores_of(head).ravel(), atol=2e-3, rtol=1e-4)
