import csv
import json

import numpy as np
import pytest

from jcseg_jax import Calibration, InputError, calibrate, calibrate_batch
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.cli import main
from tests.helpers import brute_labels, brute_loss, random_scores, save


def dense(seed=0):
    """Logits of a network that misses its rare class."""
    random = np.random.default_rng(seed)
    labels = random.choice(3, (8, 32, 32), p=[0.8, 0.19, 0.01])
    return 2 * np.eye(3)[labels] + random.normal(size=(8, 32, 32, 3)) + [2, 1, -3], labels


def write(folder, images):
    folder.mkdir(exist_ok=True)
    for index, image in enumerate(images):
        np.savez(folder / f"{index}.npz", **image)
    return folder


@pytest.mark.parametrize(("scale", "offset"), [(1e-4, 0), (1e4, 0), (1, 1000), (50, -3000)])
@pytest.mark.parametrize("search", [None, pytest.param("exact", marks=pytest.mark.slow)])
def test_the_scale_of_dense_scores_does_not_matter(scale, offset, search):
    scores, labels = dense()
    plain, scaled = (calibrate(s, labels, search=search) for s in (scores, scores * scale + offset))
    assert plain.search == (search or "smooth")
    assert plain.loss < 0.16 < 0.3 < plain.initial_loss
    assert scaled.loss == pytest.approx(plain.loss, abs=0.005)
    assert np.mean(scaled.apply(scores[0] * scale + offset) == plain.apply(scores[0])) > 0.95


def test_the_scale_of_region_scores_does_not_matter():
    images = random_scores(1, images=12)
    plain, tiny = (
        calibrate([i | {"scores": i["scores"] * s} for i in images]) for s in (1, 2**-20)
    )
    assert tiny.loss == pytest.approx(plain.loss) and plain.loss < plain.initial_loss


@pytest.mark.parametrize("search", [None, pytest.param("exact", marks=pytest.mark.slow)])
def test_a_memory_budget_samples_rows_and_reports_the_loss_on_all(search):
    scores, labels = dense()
    result = calibrate(scores, labels, memory_gb=1e-4 if search is None else 5e-4, search=search)
    assert result.rows_used < 1000 and result.rows == labels.size
    images = [{"scores": scores, "labels": labels}]
    predicted = np.array([result.apply(own) for own in scores])
    assert result.loss == pytest.approx(brute_loss(images, [predicted], "class_accuracy"), abs=1e-6)
    assert result.loss < 0.18


def test_sampling_keeps_rare_classes_whole_and_weights_the_rest():
    scores, labels = dense()
    rows = [
        ImageScores(s.reshape(-1, 3), labels=t.ravel()) for s, t in zip(scores, labels, strict=True)
    ]
    room_for_600_rows = 4e-4
    pixels = np.asarray(CalibrationData(rows, "abc", room_for_600_rows).table.truth.counts)
    truth = np.bincount(labels.ravel())
    assert (pixels[2] > 0).sum() == truth[2] and (pixels > 0).sum() <= 600
    np.testing.assert_allclose(pixels.sum(axis=1), truth, rtol=0.01)


def test_dense_scores_with_tags_within_a_budget():
    random = np.random.default_rng(0)
    tags = np.c_[np.ones(40, bool), random.random((40, 2)) < 0.4]
    scores = random.normal(size=(40, 32, 32, 3)) * 0.1 + [5, 0, 0]
    scores[:, 3, 3, 1], scores[:, 9, 9, 2] = 2 * tags[:, 1], 2 * tags[:, 2]
    result = calibrate(scores, tags=tags, memory_gb=5e-4)
    assert result.rows_used < result.rows / 10
    assert result.loss == 0 < result.initial_loss


@pytest.mark.slow
def test_blends_and_class_weights():
    images = random_scores(3, images=12)
    result = calibrate(images, objective={"class_accuracy": 3, "mean_iou": 1})
    labels = [brute_labels(image, result.a, result.b) for image in images]
    parts = [brute_loss(images, labels, name) for name in ("class_accuracy", "mean_iou")]
    assert result.loss == pytest.approx(0.75 * parts[0] + 0.25 * parts[1], abs=1e-6)
    only_one = calibrate(images, class_weights=[0, 1, 0, 0], search="exact")
    assert all((only_one.apply(image)[image["labels"] == 1] == 1).all() for image in images)


@pytest.mark.parametrize("search", ["grid", pytest.param("exact", marks=pytest.mark.slow)])
@pytest.mark.parametrize("tags", [False, True])
def test_each_row_of_a_batch_equals_the_run_alone(search, tags):
    images = random_scores(5, images=12, tags=tags)
    blend = {"hamming": 1, "balanced_hamming": 9} if tags else {"mean_iou": 1, "pixel_accuracy": 2}
    experiments = [
        {},
        {"a_start": -2, "b_start": 1},
        {"a_grid": [-9, -3], "b_grid": [-1, 1, 4]},
        {"objective": blend},
        {"subset": 0.5, "seed": 3},
        {"class_weights": {1: 5}, "max_sweeps": 1},
        {"bootstraps": 3},
    ]
    batch = calibrate_batch(images, experiments, search=search, test_scores=images)
    assert len({row["loss"] for row in batch.rows}) > 3
    for experiment, row, ours in zip(experiments, batch.rows, batch.calibrations, strict=True):
        alone = calibrate(images, search=search, **experiment)
        np.testing.assert_allclose([ours.a, ours.b], [alone.a, alone.b], atol=1e-5)
        assert (row["loss"], row["sweeps"]) == (alone.loss, alone.sweeps)
        assert row["loss"] <= row["initial_loss"]
    metric = "recall" if tags else "mean_iou"
    assert batch.rows[0][metric] == batch.rows[0][f"test_{metric}"]


def test_a_batch_compiles_its_sweep_once(lowered):
    # No other test has nine classes, so this sweep is a new one.
    images = random_scores(5, images=12, classes=9)
    calibrate_batch(images, [{"a_start": -1 - i} for i in range(7)], search="grid")
    assert lowered.count("sweep_batch") == 1


def test_the_command_saves_what_load_and_apply_read(tmp_path, capsys):
    images = random_scores(0)
    arguments = ["calibrate", str(write(tmp_path / "s", images)), "--out", str(tmp_path / "out")]
    assert main([*arguments, "--set", "calibration.search=grid"]) == 0
    saved = json.loads((tmp_path / "out/calibration.json").read_text())
    assert {"a", "b", "loss", "initial_loss", "sweeps", "search_seconds"} < saved.keys()
    expected = brute_labels(images[2], saved["a"], saved["b"])
    np.testing.assert_array_equal(
        Calibration.load(tmp_path / "out").apply(tmp_path / "s/2.npz"), expected
    )
    assert main(arguments) == 2
    assert "already exists" in capsys.readouterr().err
    for change, message in (
        ({"format_version": 2}, "Upgrade"),
        ({"format_version": "1"}, "no number"),
        ({"expected": {"argmax": "high"}}, "no saved calibration"),
    ):
        with pytest.raises(InputError, match=message):
            Calibration.load(save(tmp_path / "changed.json", json.dumps(saved | change)))


def test_the_sweep_command(tmp_path):
    write(tmp_path / "s", random_scores(5, images=12))
    text = """
        scores: s
        test_scores: s
        output: out
        calibration: {search: grid}
        vary: {a_start: [-3, -7], objective: [mean_iou, {class_accuracy: 1, mean_iou: 1}]}
    """
    assert main(["sweep", "--config", str(save(tmp_path / "sweep.yaml", text))]) == 0
    rows = list(csv.DictReader((tmp_path / "out/sweep.csv").read_text().splitlines()))
    assert [row["a_start"] for row in rows] == ["-3.0", "-3.0", "-7.0", "-7.0"]
    assert float(rows[0]["test_mean_iou"]) == pytest.approx(1 - float(rows[0]["loss"]), abs=1e-6)
    assert Calibration.load(tmp_path / "out/calibrations/3.json").loss == float(rows[3]["loss"])
    assert (tmp_path / "out/sweep.png").stat().st_size > 1000


FOREST = {
    "superpixels": np.array([[0, 1, 2]]),
    "labels": np.zeros((1, 3)),
    "scores": np.zeros((1, 5, 4)),
}
DENSE = {"scores": np.zeros((5, 6, 4)), "labels": np.zeros((5, 6))}


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (DENSE | {"scores": np.full((5, 6, 4), np.nan)}, "NaN"),
        (DENSE | {"scores": np.full((5, 6, 4), -np.inf)}, "infinite"),
        (DENSE | {"scores": np.zeros((4, 5, 6))}, "channels-first"),
        (DENSE | {"scores": np.zeros((5, 7, 4))}, "labels has shape"),
        (DENSE | {"scores": np.zeros((5, 6, 3))}, "3 classes"),
        (DENSE | {"labels": np.full((5, 6), 255)}, "-1 for void"),
        (DENSE | {"labels": np.full((5, 6), 0.5)}, "whole"),
        (DENSE | {"scores": np.array([{}])}, "plain arrays"),
        ({"logits": np.zeros((5, 6, 4))}, "no array 'scores'"),
        ({"scores": np.zeros((5, 6, 4))}, "needs 'labels'"),
        ({"scores": np.zeros((5, 6, 4)), "tags": [1, 3]}, "4 booleans"),
        (FOREST, "need both"),
        (FOREST | {"parents": [[3, 3, 4, 4, 3]]}, "not a tree"),
        (FOREST | {"parents": [[3, 3, 4, -1, 4]]}, "not a tree"),
        (FOREST | {"parents": [[1, 3, 4, 4, 4]]}, "not a tree"),
        (FOREST | {"parents": [[3, 3, 9, 4, 4]]}, "not a tree"),
        (FOREST | {"parents": [[0, 1]], "scores": np.zeros((1, 2, 4))}, "give each a node"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, capsys, arrays, cause):
    folder = write(tmp_path / "s", [random_scores(0)[1], arrays])
    assert main(["calibrate", str(folder), "--out", str(tmp_path / "out")]) == 2
    error = capsys.readouterr().err
    assert "1.npz" in error and cause in error


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"a_grid": [-1, 0]}, "a_grid.*negative"),
        ({"objective": "miou"}, "mean_iou"),
        ({"objective": "hamming"}, "pixel labels"),
        ({"serch": "grid"}, "Did you mean 'search'"),
        ({"class_weights": [1, 2]}, "4 weights"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        calibrate(random_scores(0), **settings)
