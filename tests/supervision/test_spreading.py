import numpy as np
import pytest
from scipy.special import logsumexp
from skimage.segmentation import random_walker

from jcseg_jax.supervision.spreading import corrected, spread, walk

ROWS, COLUMNS = np.indices((96, 96))
CENTRES = [(20, 20), (20, 76), (76, 20), (76, 76), (48, 48)]
DISTANCES = [np.hypot(ROWS - row, COLUMNS - column) for row, column in CENTRES]
DISCS = np.min(DISTANCES, axis=0) < 7
BANDS = DISCS[..., None].astype("f")
# A head that finds all discs. A third class has no stroke in this image.
SCORES = np.log(np.where(DISCS[..., None], [0.1, 0.85, 0.05], [0.85, 0.1, 0.05])).astype("f")


def ringed(*discs):
    strokes = np.full((96, 96), -1)
    for disc in discs:
        strokes[DISTANCES[disc] < 3], strokes[np.abs(DISTANCES[disc] - 11) < 1] = 1, 0
    return strokes


@pytest.mark.filterwarnings("ignore:The probability range")
@pytest.mark.parametrize("seed", range(3))
def test_on_a_flat_image_the_walk_is_that_of_scikit_image(seed):
    random = np.random.default_rng(seed)
    strokes = np.where(random.random((12, 17)) < 0.1, random.integers(3, size=(12, 17)), -1)
    noise = random.random(strokes.shape)
    expected = random_walker(noise, strokes + 1, beta=1e-9, mode="bf", return_full_prob=True)
    found = walk(1.0 * (strokes[..., None] == np.arange(3)), np.zeros((12, 17, 1)))
    np.testing.assert_allclose(found, np.moveaxis(expected, 0, 2), atol=0.04)


def test_the_walk_stops_at_edges():
    seeds, bands = np.zeros((9, 30, 2)), np.zeros((9, 30, 1))
    seeds[4, 0, 0], seeds[4, 29, 1], bands[:, 4:] = 1, 1, 1
    np.testing.assert_allclose(walk(seeds, bands)[..., 1], bands[..., 0], atol=0.01)


@pytest.mark.parametrize("discs", [(4,), (0, 3)])
def test_strokes_around_one_or_two_objects_mean_those_alone(discs):
    result = spread(SCORES, BANDS, ringed(*discs).repeat(3, 0).repeat(3, 1))
    np.testing.assert_array_equal(result.argmax(2), np.min([DISTANCES[i] for i in discs], 0) < 7)
    np.testing.assert_array_equal(result[..., 2], SCORES[..., 2])
    np.testing.assert_allclose(logsumexp(result, axis=2), 0, atol=1e-5)


def test_strokes_on_three_objects_mean_all_of_their_kind():
    np.testing.assert_array_equal(spread(SCORES, BANDS, ringed(0, 1, 2)).argmax(2), DISCS)


def test_strokes_that_enclose_nothing_leave_the_heads_answer():
    strokes = np.full((96, 96), -1)
    strokes[18:22, 18:22], strokes[46:50, 74:78] = 1, 0
    np.testing.assert_array_equal(spread(SCORES, BANDS, strokes).argmax(2), DISCS)


def test_a_correction_in_one_class_takes_nothing_from_the_others():
    np.testing.assert_array_equal(spread(SCORES, BANDS, ringed(4).clip(max=0)), SCORES)


def test_a_correction_fills_the_wrong_part_that_it_lies_on_and_no_other():
    said, strokes = np.zeros((96, 96), int), np.full((96, 96), -1)
    said[10:34, 10:34] = said[60:84, 60:84] = 1
    logits, image = 4 * np.eye(3, dtype=np.float32)[said], np.zeros((96, 96, 3), np.uint8)
    strokes[70, 64:80] = 1
    assert corrected(logits, image, strokes) is logits
    strokes[20, 14:30] = 2
    found = corrected(logits, image, strokes).argmax(axis=2)
    assert (found[12:32, 12:32] == 2).all()
    found[9:35, 9:35] = said[9:35, 9:35]
    np.testing.assert_array_equal(found, said)
