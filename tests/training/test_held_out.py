"""`evaluate` scores only what a model never saw, and a report states only what it can know."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from jcseg_jax.cli import main
from jcseg_jax.config.files import load_config
from jcseg_jax.data.demo import CLASSES, scene
from jcseg_jax.data.loading import load_dataset, load_test_split
from jcseg_jax.data.repeats import fingerprints_of, unseen
from jcseg_jax.data.survey import survey
from tests.data.test_copies import resaved
from tests.helpers import metrics_of, save, write_scenes
from tests.rasters.scenes import patches, write_map


def evaluate(run, root, data, *overrides):
    """The names in the report, or None if it is refused."""
    config = save(root / "c.yaml", json.dumps({"data": data | {"root": "."}, "output": "run"}))
    command = ["evaluate", str(run), "--config", str(config), "--out", str(root / "out")]
    if main([*command, "--set", f"cache={root / 'cache'}", *overrides]):
        return None
    page = (root / "out/report.html").read_text().split("All test images")[1].split("</table>")[0]
    return sorted(re.findall(r">(\w+)\.png<", page))


def without_test(root, count):
    """The first scenes that the shared runs were trained on."""
    return {key: own for key, own in write_scenes(root, count, 0).items() if key != "test"}


def add(root, name, image, labels):
    save(root / f"train/{name}.png", image)
    save(root / f"train_masks/{name}.png", labels.astype(np.uint8))


def test_a_moved_model_knows_its_training_images_under_any_name(demo, tmp_path, capsys):
    model, data = shutil.copytree(demo[1] / "model", tmp_path / "moved"), without_test(tmp_path, 4)
    add(tmp_path, "resaved", resaved(scene(0, 9)[0]), scene(0, 9)[1])
    for own, seed in ((data, 1), ({"classes": CLASSES, "test": data["train"]}, 0)):
        assert evaluate(model, tmp_path, own, f"seed={seed}") is None
        assert "The model was trained on these" in capsys.readouterr().err
    add(tmp_path, "new", *scene(2, 0))
    assert evaluate(model, tmp_path, data, "seed=3", "data.holdout=0.5") == ["new"]
    assert "left out of the figures (5 of 6)" in capsys.readouterr().err


def test_the_rest_of_a_set_of_altered_copies_is_not_scored(demo, tmp_path, capsys):
    data = {"classes": CLASSES, "test": without_test(tmp_path, 1)["train"]}
    for index in range(1, 5):
        add(tmp_path, f"turned{index}", *map(np.rot90, scene(0, index)))
    add(tmp_path, "unknown", *scene(2, 0))
    assert evaluate(demo[1], tmp_path, data) is None
    assert "mostly altered copies" in capsys.readouterr().err


def test_an_older_model_is_evaluated_only_on_a_test_split(demo, tmp_path, capsys):
    run, data = tmp_path / "run", write_scenes(tmp_path, 3, 1)
    replace(demo[2], trained_on=None).save(run)
    record = {"format_version": 1, "seed": 0, "holdout": 0.2, "validation_fold": None}
    save(run / "holdout.json", json.dumps(record | {"train": ["000", "002"], "test": ["001"]}))
    for change in ({"test": None}, {"validation_fold": 0}):
        assert evaluate(run, tmp_path, data | change) is None
        assert "data.test: is needed, with new images" in capsys.readouterr().err
    assert evaluate(run, tmp_path, data | {"test": data["train"]}) is None
    assert "repeat training images" in capsys.readouterr().err
    for change in ({}, {"train": None}):
        assert evaluate(run, tmp_path, data | change) == ["000"]
        assert "only if it has not learned these" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(("rows", "has_areas"), [(128, True), (50, False)])
def test_areas_are_stated_only_of_mostly_labelled_images(demo, tmp_path, rows, has_areas):
    image, labels = scene(2, 0)
    labels[rows:] = 255
    add(tmp_path, "new", image, labels)
    assert evaluate(demo[1], tmp_path, without_test(tmp_path, 0) | {"void": [255]}) == ["new"]
    for text in (str(metrics_of(tmp_path / "out")), (tmp_path / "out/report.html").read_text()):
        text = text.lower().replace("_", " ")
        assert ("area bias" in text) == ("area error" in text) == has_areas


@pytest.mark.parametrize("corner", [(0, 0), (45, 130)])
def test_only_the_unlearned_ground_of_a_map_is_tested_however_it_is_cut(tmp_path, corner):
    truth = patches(1, (300, 900), 50).astype(np.uint8)
    image = 100 * truth + np.random.default_rng(0).integers(0, 60, truth.shape, np.uint8)

    def settings_for(name, part):
        write_map(tmp_path / f"{name}.tif", image[part])
        write_map(tmp_path / f"{name}_mask.tif", truth[part])
        data = {"format": "geo", "root": tmp_path, "classes": ["a", "b"]}
        data["train"] = {"images": f"{name}.tif", "labels": f"{name}_mask.tif"}
        return load_config({"output": ".", "data": data}).data

    def labelled(examples, top=0, left=0):
        marks = np.zeros(truth.shape, bool)
        for one in examples:
            marks[top:, left:][one.example.part.window.slices()] |= one.labels() >= 0
        return marks

    splits = survey(load_dataset(settings_for("scene", ...), tmp_path, 0))
    part = np.s_[corner[0] :, corner[1] :]
    other = load_test_split(settings_for("part", part), tmp_path, 7, ["a", "b"])
    kept = unseen(other, survey(other)["test"], fingerprints_of(splits["train"]))
    expected = labelled(splits["test"])[part]
    assert expected.any() and all(one.pixels.sum() == one.asked_area for one in kept)
    np.testing.assert_array_equal(labelled(kept, *corner)[part], expected)
