"""A batch's test scores and its figure."""

import numpy as np
import pytest
from scipy.special import softmax

from jcseg_jax import Calibration, InputError, calibrate_batch
from jcseg_jax.calibration.batches import BatchResult
from tests.helpers import network_logits

(LOGITS, LABELS), (TEST, TRUTH) = network_logits(0), network_logits(1)
OBJECTIVES = [{"objective": "mean_iou"}, {"objective": "class_accuracy"}]


def batch_of(scores=LOGITS, **test):
    return calibrate_batch(scores, OBJECTIVES, labels=LABELS, max_sweeps=3, **test)


def accuracy(labels):
    return pytest.approx((labels == TRUTH)[TRUTH >= 0].mean())


@pytest.mark.parametrize(
    "test",
    [
        {"test_scores": TEST, "test_labels": TRUTH},
        {"test_scores": iter(TEST), "test_labels": iter(TRUTH)},
        {"test_scores": [(TEST, TRUTH)]},
        {"test_scores": {"scores": TEST, "labels": TRUTH}},
    ],
)
def test_test_scores_take_the_forms_of_scores(test):
    batch = batch_of(**test)
    for row, calibration in zip(batch.rows, batch.calibrations, strict=True):
        assert row["test_pixel_accuracy"] == accuracy(calibration.apply(TEST))
    assert batch.argmax["test_pixel_accuracy"] == accuracy(TEST.argmax(axis=3))


def test_test_tags_are_scored_as_tags():
    tags = np.random.default_rng(0).random((len(TEST), 4)) < 0.5
    found = np.array([np.isin(range(4), image.argmax(axis=2)) for image in TEST[:, :2, :2]])
    argmax = batch_of(test_scores=TEST[:, :2, :2], test_tags=tags).argmax
    assert argmax["test_recall"] == pytest.approx(np.mean((found & tags).sum(0) / tags.sum(0)))


@pytest.mark.parametrize("step", [1, 2])
def test_test_logits_are_read_as_apply_reads_them_after_probabilities(step):
    small = TEST[:, ::step, ::step]
    batch = batch_of(softmax(LOGITS, axis=3), test_scores=small, test_labels=TRUTH)
    labels = batch.calibrations[0].apply(small, size=TRUTH.shape[1:])
    assert batch.rows[0]["test_pixel_accuracy"] == accuracy(labels)


def test_an_error_says_that_it_is_of_the_test_scores():
    for test, cause in (
        ({"test_labels": TRUTH}, "is missing"),
        ({"test_scores": TEST}, ".* needs 'labels'"),
        ({"test_scores": TEST[..., :3], "test_labels": TRUTH.clip(0, 2)}, "has 3 classes"),
    ):
        with pytest.raises(InputError, match=f"^test_scores: {cause}"):
            batch_of(**test)


def figure_of(points):
    rows = [
        {"experiment": index, "seed": 0, "subset": 1 / (1 + index), "precision": y, "recall": x}
        for index, (x, y) in enumerate(points)
    ]
    return BatchResult(rows, [Calibration.plain(2)] * len(rows), ["seed", "subset"], {}).plot()


def test_the_figure_names_each_point_by_the_settings_that_differ():
    figure = figure_of([(0.2, 0.9), (0.5, 0.5), (0.9, 0.1), (0.2, 0.9)])
    assert {text.xy: text.get_text() for text in figure.axes[0].texts} == {
        (20, 90): "1 (and 1 more)",
        (50, 50): "0.5",
        (90, 10): "0.333",
    }
    assert figure.get_suptitle() == "Points: subset"
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_among_many_points_the_best_are_named_and_no_name_covers_another():
    points = np.random.default_rng(0).random((100, 2))
    (figure := figure_of(points)).draw_without_rendering()
    texts = figure.axes[0].texts
    assert {tuple(100 * points[at]) for at in points.argmax(axis=0)} <= {t.xy for t in texts}
    boxes = [text.get_window_extent() for text in texts]
    assert len(boxes) > 5 and all(box.count_overlaps(boxes) == 1 for box in boxes)
