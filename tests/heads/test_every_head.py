"""What each head in the registry must do, on maps that are generated and stay in memory."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.tiles import FLIPS, grid_shape
from jcseg_jax.heads.registry import HEADS
from jcseg_jax.training.pixels.targets import fit_twice
from tests.export.graphs import exported
from tests.heads.tiles import (
    CLASSES,
    NEW,
    SHAPE,
    TILES,
    UNLABELLED,
    accuracy,
    scores_of,
    tile_of,
    training_set,
)


@pytest.fixture(scope="module", params=HEADS)
def head(request):
    return HEADS[request.param].fit(training_set())


def test_it_learns_its_tiles_and_labels_a_new_one(head):
    assert type(head) is HEADS[head.kind]
    assert min(accuracy(head, tile) for tile in TILES) > 0.95
    assert accuracy(head, NEW) > 0.85


def test_scores_are_log_probabilities_on_the_tiles_grid(head):
    scores = scores_of(head)
    assert (scores.shape, scores.dtype) == ((*grid_shape(SHAPE), CLASSES), np.float32)
    assert np.isfinite(scores).all()
    np.testing.assert_allclose(logsumexp(scores, axis=2), 0, atol=1e-5)


def test_scores_at_some_cells_are_those_on_the_grid(head):
    scores = scores_of(head)
    cells = np.argwhere(np.ones(scores.shape[:2]))[::7].astype(np.int32)
    found = head.scores_at(NEW.maps(), NEW.tile.heights, cells)
    np.testing.assert_allclose(found, scores[*cells.T], atol=1e-3)


def test_a_class_without_labels_never_wins(head):
    assert head.learned.tolist() == [label != UNLABELLED for label in range(CLASSES)]
    scores = scores_of(head, tile_of(0, [UNLABELLED]))
    # By a margin that no calibration makes up.
    assert (scores[..., UNLABELLED] < scores[..., head.learned].min(axis=2) - 100).all()


def test_a_fit_carries_on_from_a_start_and_leaves_it_as_it_is(head):
    saved, scores = copy.deepcopy(head.saved()), scores_of(head).copy()
    more = [tile_of(seed, range(CLASSES)) for seed in range(6, 9)]
    later = type(head).fit(training_set(TILES + more), start=head)
    assert later.learned.all() and min(accuracy(later, tile) for tile in more) > 0.95
    np.testing.assert_equal(head.saved(), saved)
    np.testing.assert_array_equal(scores_of(head), scores)


def test_held_out_labels_reach_only_the_second_fit(head):
    """Mirrored labels have the same counts, which both fits may know."""
    wrong = replace(TILES[0], labels=TILES[0].labels[::-1, ::-1])
    plan, scores = training_set().plan._replace(steps=8), []
    for tile in (TILES[0], wrong):
        data = training_set([tile, *TILES[1:]], held_out=frozenset([0]), plan=plan)
        scores.append([scores_of(fitted) for fitted in fit_twice(type(head), data)])
    np.testing.assert_array_equal(scores[0][0], scores[1][0])
    assert not np.allclose(scores[0][1], scores[1][1])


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
    views, heights = list(map(NEW.maps, range(count))), NEW.tile.heights
    each = [
        np.flip(head.scores(view, heights), axes) for view, axes in zip(views, FLIPS, strict=False)
    ]
    mean = head.mean_scores(views, NEW.tile.heights)
    np.testing.assert_allclose(mean, np.mean(each, axis=0), rtol=1e-5, atol=1e-5)
    assert np.mean(mean.argmax(axis=2) == NEW.labels) > 0.75


def test_its_export_gives_its_scores(head):
    def scores(heights, ranges, bands, *codes):
        return head.traced(FeatureMaps(codes, ranges, bands), heights)

    maps = NEW.plain
    (found,) = exported(
        scores, [NEW.tile.heights, maps.ranges, maps.bands.astype("f"), *maps.codes]
    )
    np.testing.assert_allclose(found, scores_of(head).ravel(), atol=2e-3, rtol=1e-4)
