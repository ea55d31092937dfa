"""The scores of a volume's slices, from made-up scores of each slice alone."""

from collections import Counter

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import log_softmax, softmax

from jcseg_jax.data.rasters.axes import ArrayStack
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.volume import Volume, places_in
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.model import volume_scorer
from jcseg_jax.model.blending import blend
from jcseg_jax.model.depth import Cleaning, Depth, odds_of
from jcseg_jax.model.volume_scorer import VolumeScorer
from jcseg_jax.objects.strays import Census, bearable_share

SHAPE = (6, 96, 128)  # in cells
TILES = Resolution(scale=1, tile=(128, 160)).tiles((192, 256))
ODDS = ((1.2, 0.3, 0.5), (0.2, 6.0, 1.5), (0.4, 0.8, 9.0))


def scored(scores, depth, missing=None, spacing=None, calls=None):
    def read(z):
        gaps = None if missing is None else missing[z].repeat(2, 0).repeat(2, 1)
        return Rendering(np.full((192, 256, 3), z, np.uint8), gaps)

    def score(image, tiles):
        z = int(image.rgb[0, 0, 0])
        (Counter() if calls is None else calls).update((z, tile) for tile in tiles)
        return [(tile, scores[z][tile.cells]) for tile in tiles]

    volume = VolumeScorer(depth, Volume(range(len(scores)), read, lambda: spacing), TILES, score, 2)
    return np.array([np.vstack([*blend(volume.scored(z, TILES))]) for z in range(len(scores))])


def random_scores(seed):
    noise = np.random.default_rng(seed).normal(0, 1, (*SHAPE, 3))
    logits = 25 * ndimage.gaussian_filter(noise, (0.5, 3, 3, 0)) + [[[[3, 0, 0]]]]
    return log_softmax(logits, -1).astype(np.float32)


def plainly(scores, missing=None):
    said = 0.3 * np.log(np.einsum("ck,zyxk->zyxc", ODDS, softmax(scores, -1)))
    said = said if missing is None else said * ~missing[..., None]
    said = np.pad(said, [(1, 1), (0, 0), (0, 0), (0, 0)], "reflect")
    return log_softmax(scores + said[:-2] + said[2:], -1)


@pytest.mark.parametrize("room", [1e9, 0])
def test_both_neighbours_have_a_say_where_they_have_data(room, monkeypatch):
    monkeypatch.setattr(volume_scorer, "_ROOM", room)
    scores, missing, calls = random_scores(0), np.zeros(SHAPE, bool), Counter()
    missing[2, 10:70, 30:100] = True
    found = scored(scores, Depth(odds=ODDS), missing, calls=calls)
    np.testing.assert_allclose(found, plainly(scores, missing), atol=1e-4)
    assert len(TILES) > 2 and (set(calls.values()) == {1}) == bool(room)


def test_slices_far_further_apart_than_in_training_are_no_neighbours():
    scores, depth = random_scores(0), Depth(odds=ODDS, spacing=2)
    np.testing.assert_allclose(scored(scores, depth, spacing=5), scores, atol=1e-4)
    np.testing.assert_allclose(scored(scores, depth, spacing=3), plainly(scores), atol=1e-4)


@pytest.mark.parametrize(("seed", "classes"), [(0, (1, 2)), (1, (1,)), (2, (2,))])
def test_cleaning_removes_the_light_parts_and_nothing_else(seed, classes):
    scores, calls = random_scores(seed), Counter()
    expected = plainly(scores)
    labels, leads = expected.argmax(-1), np.ptp(np.sort(expected)[..., 1:], axis=-1)
    parts = ndimage.label(np.isin(labels, classes), np.ones((3, 3, 3)))[0]
    weights = np.bincount(parts.ravel(), np.ceil(8 * leads.ravel()) * (parts.ravel() > 0))
    is_stray = (parts > 0) & (weights < 0.5 * weights.max())[parts]
    expected[is_stray[..., None] & np.isin(range(3), classes)] = -np.inf

    depth = Depth(odds=ODDS, cleanings=[Cleaning(classes=classes, share=0.5)])
    found = scored(scores, depth, calls=calls)
    assert is_stray.sum() > 100 and np.mean(found.argmax(-1) != expected.argmax(-1)) < 1e-4
    np.testing.assert_allclose(np.exp(found).sum(-1), 1, atol=1e-4)
    assert set(calls.values()) == {1}


def test_a_calibration_that_widens_a_class_leaves_no_shell_of_its_strays():
    _, y, x = np.indices(SHAPE)
    logit = np.maximum(25 - np.hypot(y - 48, x - 35), 5 - np.hypot(y - 48, x - 105)) / 2
    scores = log_softmax(np.stack([0 * logit, logit, 0 * logit - 50], -1), -1).astype(np.float32)
    depth = Depth(odds=[[1] * 3] * 3, cleanings=[Cleaning(classes=[1], share=0.5)])
    widened = (scored(scores, depth) + np.array([0, 4.03, 0])).argmax(-1)
    np.testing.assert_array_equal(widened, (logit > -4.03) & (x < 80))


def test_a_class_that_does_not_go_on_through_depth_gets_no_say():
    anywhere = np.array([9e5, 9e4, 1e4, 0])
    beside = np.array([anywhere / 10, anywhere / 100, [0, 0, 1e3, 0], [0, 0, 0, 0]])
    odds = np.array(odds_of(beside, anywhere))
    np.testing.assert_allclose(odds[[0, 1, 3], :3], 1, atol=0.01)
    assert odds[2, 2] > 90 and odds[2, 0] < 0.03


@pytest.mark.parametrize(
    ("axes", "indices", "rivals"), [("TZYX", [3, 4, 5], 1), ("ZTYX", [1, 4, 7], 3)]
)
def test_each_frame_is_a_volume_of_its_own(axes, indices, rivals):
    volume, z = places_in(lambda: ArrayStack(np.zeros((3, 3, 8, 8)), axes), None)[4]
    assert (volume.indices, z, volume.rivals) == (indices, 1, rivals)
    assert not places_in(lambda: ArrayStack(np.zeros((3, 8, 8)), "TYX"), None)


def census(labelled, others, lead=0.3, mistaken=10):
    """The parts' cells. The unlabelled ones have that share of the labelled ones' lead."""
    cells = np.array([*labelled, *others], float)
    is_labelled = np.arange(len(cells)) < len(labelled)
    away = np.array([[mistaken, 1000], [2000, 100_000]])
    return Census(cells * np.where(is_labelled, 1, lead), cells, is_labelled, away)


ORGAN = census([1000], [300, 50, 5])


@pytest.mark.parametrize(
    ("volumes", "share"),
    [
        pytest.param([ORGAN] * 4, 0.5, id="one organ"),
        pytest.param([ORGAN] * 4 + [census([], [40])], 0.5, id="one that a volume lacks"),
        pytest.param([census([1000, 600], [200])] * 4, 0.3, id="a pair"),
        pytest.param([ORGAN] * 3, None, id="too few volumes"),
        pytest.param([ORGAN] * 9 + [census([1000, 3], [300])], None, id="one small lesion"),
        pytest.param([census([900] * 3, [300])] * 4, None, id="many labelled objects"),
        pytest.param([census([1000], [900, 800, 20], 0.7)] * 4, None, id="one of several"),
        pytest.param([census([1000], [30] * 20, 0.9)] * 4, None, id="small and sure"),
        pytest.param([census([1000], [300], mistaken=1)] * 4, None, id="seldom mistaken"),
        pytest.param([ORGAN] + [census([1000], [300], mistaken=0)] * 3, None, id="mistaken once"),
        pytest.param([census([1000], [2])] * 4, None, id="nothing to gain"),
    ],
)
def test_cleaning_is_learned_only_where_the_labels_show_it_to_be_safe(volumes, share):
    assert bearable_share(volumes) == pytest.approx(share)


@pytest.mark.parametrize(
    "fields",
    [{"odds": [[1, 1], [1]]}, {"odds": [[1, 1]] * 2, "cleanings": [{"classes": [2], "share": 1}]}],
)
def test_a_damaged_record_is_refused(fields):
    with pytest.raises(ValueError, match=r"square|other classes"):
        Depth(**fields)
