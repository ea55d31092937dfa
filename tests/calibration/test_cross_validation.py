"""The default search, judged on images that it never saw."""

import numpy as np
import pytest

from jcseg_jax import Calibration, InputError, calibrate, calibrate_batch
from jcseg_jax.calibration.search import smooth
from jcseg_jax.cli import main
from tests.helpers import brute_loss, random_scores

SHARES = np.array([0.7, 0.2, 0.07, 0.03])


def logits_of(seed, images=12, slopes=1, offsets=0, drift=0):
    """True log-probabilities, then distorted. `drift` gives each image offsets of its own."""
    random = np.random.default_rng(seed)
    labels = random.choice(4, (images, 16, 20), p=SHARES)
    logits = 2 * (2 * np.eye(4)[labels] + random.normal(size=(*labels.shape, 4))) + np.log(SHARES)
    return logits * slopes + offsets + random.normal(0, drift, (images, 1, 1, 4)), labels


def score(predicted, logits, labels, objective):
    return 1 - brute_loss([{"scores": logits, "labels": labels}], [predicted], objective)


def best_adjustment(logits, labels, objective):
    labellings = [(logits - t * np.log(SHARES)).argmax(-1) for t in np.linspace(-1, 2, 31)]
    return max(score(one, logits, labels, objective) for one in labellings)


@pytest.mark.parametrize("objective", ["class_accuracy", "pixel_accuracy", "mean_iou", "dice"])
@pytest.mark.parametrize(
    ("fault", "lead"),
    [
        ({}, -0.005),
        ({"offsets": np.array([0, -2, 2, 0])}, 0.01),
        ({"slopes": np.array([1, 3, 0.5, 1]), "offsets": np.array([0, 10, 0, -15])}, 0.1),
    ],
)
def test_it_matches_logit_adjustment_or_beats_it_and_says_by_how_much(fault, lead, objective):
    own, new = logits_of(0, **fault), logits_of(1, 150, **fault)
    result = calibrate(*own, objective=objective)
    assert result.loss == pytest.approx(1 - score(result.apply(own[0]), *own, objective), abs=1e-6)
    found = score(result.apply(new[0]), *new, objective)
    assert found > best_adjustment(*new, objective) + lead
    gain = found - score(new[0].argmax(-1), *new, objective)
    assert result.expected["error"] < 0.03
    assert result.expected_gain == pytest.approx(gain, abs=0.005 + 3 * result.expected["error"])


@pytest.mark.slow
def test_it_does_not_follow_the_drift_of_a_few_images_as_the_exact_search_does():
    new, scores = logits_of(99, 150, drift=1.5), {None: [], "exact": []}
    for seed in range(4):
        for search, found in scores.items():
            result = calibrate(*logits_of(seed, 6, drift=1.5), objective="mean_iou", search=search)
            found.append(score(result.apply(new[0]), *new, "mean_iou"))
    assert np.mean(scores[None]) > np.mean(scores["exact"]) + 0.005


def test_it_says_when_there_is_no_gain(caplog, tmp_path):
    result = calibrate(*logits_of(0), objective="pixel_accuracy")
    assert result.expected_gain == 0 and "no gain" in str(result) and "no gain" in caplog.text
    helped = calibrate(*logits_of(0))
    assert f"gain of {100 * helped.expected_gain:.1f} points" in str(helped)
    helped.save(tmp_path)
    assert str(Calibration.load(tmp_path)) == str(helped)


def test_the_command_says_once_that_there_is_no_gain(tmp_path, capsys):
    for index, (scores, labels) in enumerate(zip(*logits_of(0), strict=True)):
        np.savez(tmp_path / f"{index:02}.npz", scores=scores, labels=labels)
    objective = "--set", "calibration.objective=pixel_accuracy"
    assert main(["calibrate", str(tmp_path), "--out", str(tmp_path), *objective]) == 0
    assert "".join(capsys.readouterr()).count("no gain") == 1


def test_one_image_gives_a_calibration_but_no_estimate():
    result = calibrate(*logits_of(0, 1))
    assert result.loss < result.initial_loss and result.expected_gain is None
    assert "not estimated" in str(result)
    scores = np.array([[[[2.0, 0.0], [2.0, 1.5]]]])
    assert calibrate(scores, [[[0, 1]]]).apply(scores[0]).tolist() == [[0, 1]]


def test_priors_place_a_class_that_the_images_lack():
    logits, labels = logits_of(0)
    labels[labels == 3], new = -1, logits_of(1, 150)
    informed, misled = (calibrate(logits, labels, priors=p) for p in (SHARES * 50, [7, 2, 0.7, 9]))
    recalls = [np.mean(one.apply(new[0])[new[1] == 3] == 3) for one in (informed, misled)]
    assert recalls[0] > recalls[1] + 0.05
    with pytest.raises(InputError, match="priors: expected 4"):
        calibrate(logits, labels, priors=[1, 2])


def test_a_class_that_is_ruled_out_stays_out():
    logits, labels = logits_of(0, offsets=np.array([0, 0, 0, -1e4]))
    result = calibrate(logits, labels)
    assert result.apply(logits).max() == 2 and result.loss < result.initial_loss - 0.03


@pytest.mark.parametrize("scores", [np.zeros((3, 4, 5, 3)), np.eye(3)[np.zeros((3, 4, 5), int)]])
def test_scores_that_tell_nothing(scores):
    result = calibrate(scores, np.arange(60).reshape(3, 4, 5) % 3)
    assert np.isfinite([result.a, result.b]).all() and (result.a < 0).all()
    assert result.expected_gain == 0


def test_each_row_of_a_batch_equals_the_run_alone():
    logits, labels = logits_of(0, offsets=np.array([0, -2, 2, 0]))
    labels[3] = -1
    experiments = [
        {},
        {"objective": {"dice": 1, "pixel_accuracy": 2}},
        {"search": "grid"},
        {"subset": 0.5, "seed": 3},
        {"class_weights": {1: 5}, "max_sweeps": 1},
        {"bootstraps": 3},
    ]
    batch = calibrate_batch(logits, experiments, labels=labels)
    assert len({row["loss"] for row in batch.rows}) == len(experiments)
    for experiment, row, ours in zip(experiments, batch.rows, batch.calibrations, strict=True):
        alone = calibrate(logits, labels, **experiment)
        np.testing.assert_array_equal([ours.a, ours.b], [alone.a, alone.b])
        assert row["expected_calibrated"] == alone.expected.get("calibrated")


def test_the_smooth_search_takes_no_tags_and_no_grid():
    with pytest.raises(InputError, match="needs pixel labels"):
        calibrate(random_scores(0, tags=True), search="smooth")
    with pytest.raises(InputError, match="no start or grid"):
        calibrate(random_scores(0), search="smooth", a_start=-3)


def test_the_frames_of_one_video_count_as_few_images():
    logits, labels = logits_of(0, 40, offsets=np.array([0, -1, 1, 0]))
    for frame in range(40):
        labels[frame][(labels[frame] == 0) & (np.arange(20) < frame / 2.2)] = -1
    order = np.random.default_rng(0).permutation(40)
    video, apart = (calibrate(logits[o], labels[o], priors=SHARES) for o in (range(40), order))
    assert video.expected["independent_images"] < 8 < 20 < apart.expected["independent_images"]
    assert "more varied" in str(video) and "more varied" not in str(apart)
    assert video.b[2] - video.b[1] < apart.b[2] - apart.b[1] - 0.2


def test_experiments_on_the_same_images_share_their_starts(monkeypatch):
    fit, calls = smooth.vector_scaling, []
    monkeypatch.setattr(smooth, "vector_scaling", lambda *given: calls.append(1) or fit(*given))
    logits, labels = logits_of(0)
    calibrate_batch(logits, [{"class_weights": {3: k}} for k in range(1, 6)], labels=labels)
    assert len(calls) == 5  # All images, and four folds.
