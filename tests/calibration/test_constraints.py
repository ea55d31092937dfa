"""True areas and floors, beside brute force."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from jcseg_jax import Calibration, InputError, calibrate, calibrate_batch
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.search.thresholds import offsets_for
from tests.helpers import network_logits, random_scores
from tests.manual import follow

ROWS, CLASSES = 400, 4
PLAIN, NONE = np.array([[-1] * CLASSES, [0] * CLASSES], "f"), np.zeros(CLASSES, "f")
QUICK = {"search": "grid", "max_sweeps": 2}


def problem(seed):
    random = np.random.default_rng(seed)
    labels = random.choice(CLASSES, ROWS, p=[0.6, 0.2, 0.1, 0.1])
    scores = 2 * np.eye(CLASSES)[labels] + random.normal(size=(ROWS, CLASSES)) + [2, 0, -1, 1]
    return scores.astype("f"), labels, random.integers(1, 4, ROWS).astype("f")


def solved(scores, labels, weights, *cases):
    """Each case's labels."""
    sample = PixelSample(scores, labels, weights, 0 * labels)
    offsets = np.array(
        [offsets_for(sample, *PLAIN, areas, np.array(floors)) for areas, *floors in cases]
    )
    return (scores[None] - offsets[:, None]).argmax(axis=2)


def figures(found, labels, label, weights=1):
    hits = np.sum(weights * (found == label) * (labels == label))
    return hits / np.sum(weights * (labels == label)), hits / max(
        np.sum(weights * (found == label)), 1
    )


@pytest.mark.parametrize("seed", range(5))
def test_true_areas_are_the_best_assignment_of_those_sizes(seed):
    scores, labels, _ = problem(seed)
    (found,) = solved(scores, labels, np.ones(ROWS, "f"), (NONE == 0, NONE, NONE))
    np.testing.assert_array_equal(np.bincount(found), np.bincount(labels))
    np.testing.assert_array_equal(found, labels[linear_sum_assignment(-scores[:, labels])[1]])


@pytest.mark.parametrize("seed", range(5))
def test_a_floor_moves_its_class_no_further_than_it_must(seed):
    (scores, labels, weights), floors = problem(seed), np.eye(CLASSES, dtype="f")
    cases = (NONE > 0, 0.9 * floors[2], NONE), (NONE > 0, NONE, 0.9 * floors[3])
    found = solved(scores, labels, weights, *cases, (NONE > 0, 0.1 * floors[0], NONE))
    for own, label, kind, sign in zip(found, (2, 3), (0, 1), (1, -1), strict=False):
        leads = scores[:, label] - np.delete(scores, label, axis=1).max(axis=1)
        moves = np.sort(-sign * leads[sign * leads < 0]) + 1e-5
        tried = ((scores + sign * move * floors[label]).argmax(axis=1) for move in moves)
        first = next(one for one in tried if figures(one, labels, label, weights)[kind] > 0.9)
        np.testing.assert_array_equal(own, first)
    np.testing.assert_array_equal(found[2], scores.argmax(axis=1))


def test_a_far_threshold_is_found_among_many_rows():
    leads, labels = -np.arange(40_000.0)[:, None] / 1000 * [0, 1], np.arange(40_000) % 2
    for recall in (0.01, 0.3, 0.9):
        (found,) = solved(
            np.pad(leads, ((0, 0), (0, 2)), constant_values=-99),
            labels,
            np.ones(40_000),
            (NONE > 0, [0, recall, 0, 0], NONE),
        )
        assert found.sum() == pytest.approx(40_000 * recall, abs=1)


@pytest.mark.parametrize("form", [lambda own: own, lambda own: softmax(own, axis=-1)])
def test_areas_come_out_true(form):
    logits, labels = network_logits()
    scores = form(logits + np.random.default_rng(0).normal(0, 0.05, logits.shape))
    calibration = calibrate(scores, labels, objective="area")
    found, truth = calibration.apply(scores)[labels >= 0], labels[labels >= 0]
    np.testing.assert_allclose(np.bincount(found), np.bincount(truth), rtol=0.01)
    assert calibration.loss < 0.01 and calibration.initial_loss > 0.2


def test_a_floor_holds_on_new_images_and_its_margin_shrinks_with_their_number(tmp_path):
    (logits, labels), new, recalls = network_logits(images=60), network_logits(1, 200), []
    for count in (4, 60):
        own = calibrate(
            logits[:count], labels[:count], min_recall={3: 0.9}, **QUICK, objective="mean_iou"
        )
        recalls.append(figures(own.apply(new[0]), new[1], 3)[0])
    assert recalls[0] > recalls[1] > 0.9 and recalls[1] < 0.96
    own.save(tmp_path)
    (floor,) = Calibration.load(tmp_path).floors
    assert floor["recall"] == pytest.approx(figures(own.apply(logits), labels, 3)[0])
    assert floor["lowest"] >= 0.9 and f"a precision of {floor['precision']:.1%}" in str(own)


def test_a_batch_draws_a_curve_whose_points_are_the_single_results(tmp_path):
    (logits, labels), floors = network_logits(), (0.6, 0.8, 0.9, 0.97)
    experiments = [{"min_recall": {2: own}, "min_precision": {3: 0.7}} for own in floors]
    settings = QUICK | {"objective": "pixel_accuracy"}
    batch = calibrate_batch(logits, experiments, labels=labels, **settings)
    for key, sign in (("recall_2", 1), ("precision_2", -1)):
        assert (sign * np.diff([row[key] for row in batch.rows]) > 0).all()
    for row, floor in zip(batch.rows, floors, strict=True):
        assert row["recall_2"] >= floor and row["precision_3"] >= 0.7
    alone = calibrate(logits, labels, **settings, **experiments[1])
    np.testing.assert_array_equal(alone.b, batch.calibrations[1].b)
    batch.plot(tmp_path / "a.png"), batch.to_csv(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"min_recall": {3: 0.99}, "min_precision": {3: 0.99}}, "0.99 for '3'.* cannot be met"),
        ({"min_recall": {0: 1, 1: 1}}, "min_recall 1 for '[01]'.* cannot be met"),
        ({"min_recall": {4: 0.5}}, "no calibration image has the class '4'"),
        ({"min_precision": {"crack": 0.5}}, "min_precision: there is no class 'crack'"),
        ({"min_recall": {1: 0.5, "1": 0.6}}, "has one floor by its name, and another"),
        ({"min_recall": {1: 95}}, "min_recall"),
        ({"objective": {"area": 1, "mean_iou": 1}}, "blends with no other"),
    ],
)
def test_what_cannot_be_met_is_refused_by_name(settings, message):
    logits, labels = network_logits()
    with pytest.raises(InputError, match=message):
        calibrate(np.concatenate([logits, logits[..., :1] - 9], -1), labels, **QUICK, **settings)


def test_tags_have_no_floors_and_no_areas():
    for settings in ({"min_recall": {0: 0.5}}, {"objective": "area"}):
        with pytest.raises(InputError, match="tags"):
            calibrate(random_scores(0, tags=True), **settings)


@pytest.mark.slow
def test_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow("calibrate.md", tmp_path)
    assert names["areas"].loss < 0.02 and 0.95 < names["thorough"].floors[0]["recall"] < 0.97
    assert (tmp_path / "calibrate.png").exists()
