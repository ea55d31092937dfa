import doctest
import tracemalloc

import numpy as np
import pytest

from jcseg_jax import InputError, draw_sample
from jcseg_jax.sampling import sample as module
from jcseg_jax.sampling.pool import Patch, gather_pool
from jcseg_jax.sampling.sample import Sample
from jcseg_jax.sampling.strata import spread
from tests.sampling.scenes import answers_for, scenes, shares_of

TRUTHS, CHANCES = scenes()


def test_a_seed_gives_the_same_distinct_places_in_any_form():
    places = draw_sample(CHANCES, 200).places
    assert len(set(places)) == 200
    assert draw_sample(iter(CHANCES), 200).places == places
    assert draw_sample(np.stack(CHANCES), 200).places == places
    assert len(set(draw_sample(CHANCES, 200, seed=1).places) & set(places)) < 20


def test_a_later_model_is_asked_other_points():
    """It may have learned the first ones."""
    later = [chances.copy() for chances in CHANCES]
    later[0][0, 0] = np.roll(later[0][0, 0], 1)
    assert len(set(draw_sample(CHANCES, 200).places) & set(draw_sample(later, 200).places)) < 20


def test_the_order_hides_the_predictions():
    predicted = draw_sample(CHANCES, 300).points["predicted"]
    by_chance = np.sum((np.bincount(predicted) / 300) ** 2)
    assert np.mean(predicted[1:] == predicted[:-1]) < by_chance + 0.1


@pytest.mark.parametrize("count", [2, 3, 5, 17, 99, 120])
def test_any_count_works_with_more_classes_than_points(count):
    labels = np.arange(120).reshape(10, 12) % 40
    sample = draw_sample(labels, count)
    estimate = sample.estimate(answers_for(sample, [labels]))
    assert len(set(sample.places)) == count
    assert estimate.share.sum() == pytest.approx(1)
    assert estimate.weights.sum() == pytest.approx(120)


def test_no_point_lies_where_there_is_no_data():
    chances, labels = CHANCES[0].copy(), TRUTHS[0].copy()
    chances[:50], labels[:50] = 0, -1
    for predictions in (chances, labels):
        sample = draw_sample(predictions, 100)
        assert min(place.row for place in sample.places) >= 50
        assert sample.estimate([0] * 100).area.value[0] == pytest.approx(14 * 64)


def test_one_channel_is_a_class_against_the_background():
    sample = draw_sample(CHANCES[0][..., :1], 40)
    assert sample.estimate([1] * 40).share.tolist() == [0, 1]


def test_whole_numbers_with_their_classes_last_are_one_image():
    labels = TRUTHS[0].clip(0, 1)
    for values in np.eye(2, dtype=int)[labels], labels[..., None]:
        sample = draw_sample(values, 40)
        assert sample.estimate(answers_for(sample, [labels])).accuracy.value == 1
    assert {place.image for place in draw_sample(np.stack(TRUTHS), 40).places} == {0, 1, 2}


def test_more_points_keep_the_first_and_repeat_none():
    sample = draw_sample(CHANCES, 100)
    larger = sample.more(150).more(1)
    assert larger.places[:100] == sample.places
    assert len(set(larger.places)) == 251
    with pytest.raises(InputError, match="left to draw"):
        sample.more(3 * 64 * 64)


def test_the_first_points_are_a_sample_too():
    sample = draw_sample(CHANCES, 200)
    start = sample.first(sample.strata)
    assert sorted(start.points["stratum"]) == [*range(sample.strata)]
    assert start.estimate(answers_for(start, TRUTHS)).weights.sum() == pytest.approx(3 * 64 * 64)
    with pytest.raises(InputError, match="at least"):
        sample.first(sample.strata - 1)


def test_each_pixel_is_drawn_by_its_area():
    areas, random = np.linspace(1, 3, 23), np.random.default_rng(0)
    drawn = np.concatenate([spread(areas, 5, random) for _ in range(4000)])
    np.testing.assert_allclose(np.bincount(drawn) / 4000, 5 * areas / areas.sum(), atol=0.025)


def test_the_pool_is_fair_to_early_and_late_images_and_keeps_the_areas():
    labels = np.zeros((40, 50), np.int16)
    patches = [Patch(image, labels, areas=1 + image // 20) for image in range(40)]
    patches.append(Patch(40, labels + 1))
    pool = gather_pool(patches, 8000, seed=0)
    assert np.bincount(pool["predicted"]).tolist() == [4000, 2000]
    np.testing.assert_allclose(np.bincount(pool["predicted"], pool["area"]), [120_000, 2000])
    np.testing.assert_allclose(np.bincount(pool["image"] // 10)[:4], 1000, rtol=0.1)


def test_larger_pixels_count_for_more():
    predicted = np.zeros((30, 30), np.int16)
    sample = Sample.of([Patch(0, predicted), Patch(1, predicted, areas=9.0)], 100, 0)
    estimate = sample.estimate(place.image for place in sample.places)
    np.testing.assert_allclose(estimate.area.value, [900, 8100], atol=100)


def test_memory_does_not_grow_with_the_images():
    def peak(images):
        tracemalloc.start()
        draw_sample((np.tile(TRUTHS[0], (4, 4)) for _ in range(images)), 100)
        return (tracemalloc.get_traced_memory()[1], tracemalloc.stop())[0]

    assert peak(60) < 1.2 * peak(20)


def test_a_sample_outlives_its_predictions():
    chances = [image.copy() for image in CHANCES]
    sample = draw_sample(chances, 300)
    for image in chances:
        image[:] = 0
    estimate = sample.estimate(answers_for(sample, TRUTHS))
    assert np.all(abs(estimate.share - shares_of(TRUTHS)) < 0.05)


@pytest.mark.parametrize(
    ("predictions", "settings", "message"),
    [
        ([], {}, "nothing to draw"),
        ([np.full((9, 9), -1)], {}, "nothing to draw"),
        ([np.log(CHANCES[0])], {}, "softmax"),
        ([2 * CHANCES[0]], {}, "sum to 1"),
        ([CHANCES[0] * np.nan], {}, "sum to 1"),
        ([CHANCES[0].transpose(2, 0, 1)], {}, "sum to 1"),
        ([CHANCES[0][..., 0]], {}, "class indices"),
        ([TRUTHS[0] - 5], {}, "class indices"),
        ([CHANCES[0], TRUTHS[0]], {}, r"predictions\[1\]: is not of the first one's kind"),
        ("labels.png", {}, "not an array"),
        (None, {}, "not an array|class indices"),
        (CHANCES, {"count": 0}, "count: expected"),
        (CHANCES, {"count": 30.5}, "count: expected"),
        (CHANCES, {"count": 10**9}, "only 12,288 pixels"),
        (CHANCES, {"seed": -1}, "seed: expected"),
        (CHANCES, {"groups": ["a", "b"]}, "for image 2"),
        (CHANCES, {"groups": [*"abcd"]}, "4 for 3 images"),
        (CHANCES, {"groups": [*"abc"], "count": 5}, "at least 6"),
    ],
)
def test_bad_predictions_and_settings_are_refused(predictions, settings, message):
    with pytest.raises(InputError, match=message):
        draw_sample(predictions, **{"count": 30} | settings)


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ([0] * 9, "there are 9 for 10 points"),
        ([0] * 9 + [4], r"answers\[9\]: is 4"),
        ([-1] + [0] * 9, "None where you cannot tell"),
        ([0.5] * 10, "is 0.5"),
        (["road"] * 10, "is 'road'"),
        ([None] * 10, "all say 'cannot tell'"),
    ],
)
def test_bad_answers_are_refused(answers, message):
    with pytest.raises(InputError, match=message):
        draw_sample(CHANCES, 10).estimate(answers)


def test_answers_may_name_a_class_that_was_never_predicted():
    answers = [0, 4] * 20
    assert draw_sample(TRUTHS, 40).estimate(answers).share[4] > 0.2
    estimate = draw_sample(CHANCES, 40).estimate(answers, classes=6)
    assert estimate.share[4] > 0.2
    assert estimate.share[5] == estimate.recall.value[4] == 0 < estimate.high[5]
    assert len(estimate.calibration.a) == 4


def test_the_examples_in_docstrings():
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed
