from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from jcseg_jax import Calibration, InputError, draw_sample
from jcseg_jax.sampling.pool import pixel_type
from jcseg_jax.sampling.sample import Sample
from tests.sampling.scenes import answers_for, scenes, shares_of

TRUTHS, CHANCES = scenes()
DRAWS = 100


def estimate_of(matrix, areas):
    """From the counts of answers, with a row for each predicted class, which is a stratum."""
    predicted, answers = np.indices(np.shape(matrix)).reshape(2, -1).repeat(np.ravel(matrix), 1)
    pool = np.zeros(len(answers), pixel_type(0))
    pool["predicted"] = pool["stratum"] = predicted
    pool["area"] = (np.array(areas) / np.sum(matrix, axis=1))[predicted]
    return Sample(pool, np.arange(len(pool))).estimate(answers, len(matrix[0]))


def samples(predictions, count, draws=DRAWS, **settings):
    """These small scenes' pool has all their pixels, so one serves for all draws."""
    empty = replace(draw_sample(predictions, count, **settings), drawn=np.empty(0, int))
    return [empty.more(count, seed) for seed in range(draws)]


def estimates(drawn, truths=TRUTHS):
    return [sample.estimate(answers_for(sample, truths)) for sample in drawn]


def coverage(intervals, truth):
    _, low, high, _ = np.moveaxis(intervals, 1, 0)
    return np.mean((low <= truth) & (truth <= high), axis=0)


def mean_iou(labels):
    matrix = np.bincount(4 * np.ravel(TRUTHS) + np.ravel(labels), minlength=16).reshape(4, 4)
    return np.mean(np.diag(matrix) / (matrix.sum(0) + matrix.sum(1) - np.diag(matrix)))


def test_the_worked_example_of_olofsson_2014():
    """Good practices for estimating area and assessing accuracy of land change. In hectares."""
    matrix = [[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]]
    found = estimate_of(matrix, [18_000, 13_500, 288_000, 580_500])
    for interval, values, margins, tolerance in [
        (found.area, [21158, 11686, 285770, 581386], [6158, 3756, 15510, 16282], 1),
        (found.precision, [0.880, 0.733, 0.927, 0.963], [0.074, 0.101, 0.040, 0.021], 6e-4),
        (found.recall, [0.749, 0.847, 0.935, 0.962], [0.213, 0.254, 0.034, 0.018], 6e-4),
        (found.accuracy, 0.947, 0.018, 6e-4),
    ]:
        np.testing.assert_allclose(interval.value, values, atol=tolerance)
        np.testing.assert_allclose(1.96 * interval.error, margins, atol=tolerance)


@pytest.mark.parametrize("hits", [0, 1, 5, 40])
def test_for_random_points_the_upper_end_is_jeffreyss(hits):
    found = estimate_of([[200 - hits, hits]], [1])
    assert found.high[1] == pytest.approx(stats.beta.ppf(0.975, hits + 0.5, 200.5 - hits), rel=0.02)
    assert found.low[0] == pytest.approx(1 - found.high[1])


def test_a_perfect_map_is_exact_but_not_certain():
    sample = draw_sample(TRUTHS, 200)
    found = sample.estimate(answers_for(sample, TRUTHS))
    np.testing.assert_allclose(found.share, shares_of(TRUTHS))
    assert np.all((found.low < 0.99 * found.share) & (1.01 * found.share < found.high))
    assert 0.97 < found.accuracy.low < found.accuracy.value == 1
    assert found.calibration is None


@pytest.mark.parametrize(
    "predictions",
    [
        CHANCES,
        [chances.argmax(axis=2) for chances in CHANCES],
        scenes(noise=20)[1],
        scenes(bias=(0, 0, 2, -30))[1],
    ],
    ids=["good", "labels", "sure and wrong", "blind to a class"],
)
def test_all_figures_are_unbiased_and_covered(predictions):
    labels = np.ravel([p.argmax(axis=2) if p.ndim == 3 else p for p in predictions])
    matrix = np.bincount(4 * labels + np.ravel(TRUTHS), minlength=16).reshape(4, 4) / len(labels)
    found = estimates(samples(predictions, 200))
    shares = np.array([estimate.share for estimate in found])
    assert np.all(abs(shares.mean(0) - matrix.sum(0)) < 4 * shares.std(0) / DRAWS**0.5)
    for figure, truth in {
        "shares": matrix.sum(axis=0),
        "accuracy": np.trace(matrix),
        "precision": np.diag(matrix) / matrix.sum(axis=1).clip(1e-9),
        "recall": np.diag(matrix) / matrix.sum(axis=0),
    }.items():
        assert np.all(coverage([getattr(e, figure) for e in found], truth) >= 0.88), figure


def test_the_points_are_worth_more_than_random_ones_and_the_intervals_show_it():
    found, truth = estimates(samples(scenes(noise=0.3)[1], 300)), shares_of(TRUTHS)
    random = estimate_of([np.round(300 * truth).astype(int)], [1]).shares
    assert np.all(np.std([estimate.share for estimate in found], axis=0) < 0.7 * random.error)
    assert np.all(np.mean([e.high - e.low for e in found], axis=0) < random.high - random.low)


def test_an_estimate_on_the_way_is_covered():
    found = estimates(sample.first(40) for sample in samples(CHANCES, 200))
    assert np.all(coverage([estimate.shares for estimate in found], shares_of(TRUTHS)) >= 0.88)


def test_the_advised_points_reach_the_precision_and_keep_the_coverage():
    drawn = samples(CHANCES, 100)
    needed = [int(estimate.more_points(0.12)[1]) for estimate in estimates(drawn)]
    found = estimates(map(Sample.more, drawn, needed, range(DRAWS)))
    assert 0.09 < np.median([(e.high - e.low)[1] / 2 / e.share[1] for e in found]) < 0.125
    assert np.all(coverage([estimate.shares for estimate in found], shares_of(TRUTHS)) >= 0.88)
    assert not found[0].more_points(100).any()


@pytest.mark.parametrize("is_a_class", [False, True])
def test_cannot_tell_is_measured_and_either_reading_is_covered(is_a_class):
    """It may be an area of no class, or the doubtful part of the classes."""
    random = np.random.default_rng(0)
    hidden = (np.max(CHANCES, axis=3) < 0.7) & (random.random(np.shape(TRUTHS)) < 0.6)
    seen = np.where(hidden, -1, TRUTHS)
    found = estimates(samples(CHANCES, 300), seen)
    assert coverage([estimate.cannot_tell for estimate in found], hidden.mean()) >= 0.9
    truth = shares_of(TRUTHS if is_a_class else seen)
    assert np.all(coverage([estimate.shares for estimate in found], truth) >= 0.88)
    assert found[0].share.sum() == pytest.approx(1)


def test_a_cloud_adds_to_no_area_and_the_interval_allows_for_what_it_hides():
    truth = np.zeros((100, 100), int)
    truth[:50, :50] = 1
    sample = draw_sample(truth, 300)
    seen = np.where(np.arange(100)[:, None] < 50, truth, -1)
    area = (estimate := sample.estimate(answers_for(sample, [seen]))).area
    assert estimate.low[1] < 0.25 < 0.5 < estimate.high[1]
    np.testing.assert_allclose(area.value, [2500, 2500], rtol=0.05)
    assert area.low[0] < 2500 < 7500 <= area.high[0]
    assert 2200 < area.low[1] < 2500 < area.high[1] < 4000


def test_groups_and_their_difference_are_covered():
    found = estimates(samples(CHANCES, 200, groups=["a", "b", "b"]))
    first, second = shares_of(TRUTHS[:1]), shares_of(TRUTHS[1:])
    for intervals, truth in [
        ([estimate.groups["a"].area for estimate in found], first * 64 * 64),
        ([estimate.groups["b"].shares for estimate in found], second),
        ([estimate.difference("a", "b") for estimate in found], first - second),
        ([estimate.shares for estimate in found], shares_of(TRUTHS)),
    ]:
        assert np.all(coverage(intervals, truth) >= 0.88)
    with pytest.raises(InputError, match="no group 'c'"):
        found[0].difference("a", "c")


def test_zones_of_an_image_are_groups():
    zones = np.where(TRUTHS[0] == 0, "wet", "dry")
    sample = draw_sample(CHANCES[0], 60, groups=[zones])
    found = sample.estimate(answers_for(sample, TRUTHS))
    assert found.difference("wet", "dry").value[0] == 1
    assert found.groups["wet"].area.value[0] == pytest.approx(np.sum(zones == "wet"))


@pytest.mark.parametrize(("bias", "least"), [((-1, 0, 1.2, 0), 0.08), ((0, 0, 0, 0), -0.005)])
@pytest.mark.parametrize("power", [1, 6])
def test_the_calibration_mends_a_bias_and_does_no_harm(bias, least, power):
    chances = np.array(scenes(bias=bias)[1]) ** power
    chances /= chances.sum(axis=3, keepdims=True)
    found = estimates(samples(chances, 300, 10))
    after = np.mean([mean_iou(estimate.calibration.apply(chances)) for estimate in found])
    assert after - mean_iou(chances.argmax(axis=3)) > least


def test_the_calibration_flatters_no_figure_and_can_be_saved(tmp_path):
    chances = np.array(scenes(bias=(-1, 0, 1.2, 0))[1])
    (found,) = estimates(samples(chances, 300, 1))
    found.calibration.save(tmp_path)
    labels = Calibration.load(tmp_path).apply(chances)
    assert found.accuracy.low < np.mean(chances.argmax(axis=3) == TRUTHS) < found.accuracy.high
    assert found.accuracy.high < np.mean(labels == TRUTHS)
    assert found.calibration.loss is None
