"""Cross-validation, and its table."""

import csv
import json
import shutil

import numpy as np
import pytest

from jcseg_jax import InputError, cross_validate, train_model
from jcseg_jax.cli import main
from jcseg_jax.data.demo import scene
from jcseg_jax.evaluation.folds import CrossValidation
from tests.helpers import block_features, metrics_of, save, write_scenes


def config_of(folder, data, backbone=block_features):
    pixels = {"head": "linear", "scale": 1, "views": 1}
    settings = {"features": {"backbone": backbone}, "pixels": pixels}
    return {"output": folder / "run", "cache": folder / "cache", "data": data} | settings


def sides_of(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.rglob("fold_*/holdout.json"))]


def test_the_table_has_each_fold_the_mean_and_the_spread():
    rows = [
        {"fold": fold, "calibration": name, "train_images": 8, "test_images": 4}
        | {"mean_iou": iou - loss, "mean_iou_low": 0.1}
        | ({"pixels/tide_low": 9, "iou/tide_low": 0.2} if fold == 1 else {})
        for fold, iou in enumerate((0.5, 0.6, 1.0))
        for name, loss in (("joint", 0), ("platt", 0.1))
    ]
    result = CrossValidation(rows)
    assert [line.split() for line in str(result).splitlines()[1:6]] == [
        ["0", "8", "4", "50.0"],
        ["1", "8", "4", "60.0"],
        ["2", "8", "4", "100.0"],
        ["mean", "70.0"],
        ["std", "26.5"],
    ]
    assert str(result).endswith("left out of their means: tide_low.")
    middle = {"fold": "mean", "calibration": "platt", "mean_iou": pytest.approx(0.6)}
    assert result.summary[2] == middle | {"pixels/tide_low": 9, "iou/tide_low": 0.2}


def test_the_command_keeps_an_earlier_table(tmp_path, capsys):
    table = save(tmp_path / "run/cross_validation/folds.csv", "earlier")
    config = save(tmp_path / "config.yaml", "output: run\ndata: {format: demo}")
    assert main(["cross-validate", "--config", str(config)]) == 2
    assert "already exists" in capsys.readouterr().err and table.read_text() == "earlier"
    table.unlink()
    save(table.parent / "fold_1/report.html", "mine")
    with pytest.raises(InputError, match=r"did not write.*fold_1/report"):
        cross_validate(config)
    with pytest.raises(InputError, match="cross-validation takes all"):
        cross_validate(config, ["data.validation_fold=0"])


def test_one_image_makes_no_folds(tmp_path):
    data = write_scenes(tmp_path, train=1, test=0) | {"test": None}
    with pytest.raises(InputError, match="too small for two folds"):
        cross_validate(config_of(tmp_path, data))


@pytest.mark.slow
def test_each_fold_is_the_run_alone_and_copies_stay_together(tmp_path):
    data = write_scenes(tmp_path, train=7, test=0) | {"test": None, "folds": 3}
    for kind in ("train", "train_masks"):
        shutil.copy(tmp_path / kind / "002.png", tmp_path / kind / "copy.png")
    config, events = config_of(tmp_path, data), []
    result = cross_validate(config, callback=events.append)
    sides = sides_of(tmp_path)
    names = [*(name for side in sides for name in side["test"]), *sides[0]["reserved"]]
    assert sorted(names) == sorted(path.stem for path in (tmp_path / "train").iterdir())
    for side in sides:
        assert side["reserved"] and not {*side["train"]} & {*side["test"], *side["reserved"]}
        assert ("002" in side["train"]) == ("copy" in side["train"])

    scores = [row["mean_iou"] for row in result.rows if row["calibration"] == "joint"]
    assert [event.metrics["fold/mean_iou"] for event in events if event.stage == "fold"] == scores
    with (tmp_path / "run/cross_validation/folds.csv").open() as file:
        table = {row["fold"]: row for row in csv.DictReader(file) if row["calibration"] == "joint"}
    assert list(table) == ["0", "1", "2", "mean", "std"]
    assert float(table["std"]["mean_iou"]) == pytest.approx(np.std(scores, ddof=1))
    train_model(config, ["data.validation_fold=2"])
    assert metrics_of(tmp_path / "run")["joint"]["mean_iou"] == scores[2]
    recorded = json.loads((tmp_path / "run/config.json").read_text())
    assert recorded["features"]["backbone"] == "function block_features"


@pytest.mark.slow
def test_features_are_computed_once_and_few_images_make_few_folds(tmp_path, caplog):
    data, seen = write_scenes(tmp_path, train=3, test=0) | {"test": None, "holdout": 0}, []
    for index in range(3):
        strokes = np.where(np.arange(128)[:, None] % 8, 255, scene(0, index)[1])
        save(tmp_path / f"train_masks/{index:03}.png", strokes.astype("u1"))

    def counting(images):
        seen.extend(image.shape for image in images if image.shape != (192, 256, 3))  # the probe
        return block_features(images)

    config = config_of(tmp_path, data | {"void": [255]}, counting)
    assert "Fold 0: The test masks are sparse" in str(cross_validate(config))
    assert len(seen) == 3 and "there are 3 folds" in caplog.text
    assert sorted(side["test"] for side in sides_of(tmp_path)) == [["000"], ["001"], ["002"]]
    cross_validate(config, ["data.folds=2", "overwrite=true"])
    assert len(sides_of(tmp_path)) == 2 and not list(tmp_path.rglob("fold_2"))
