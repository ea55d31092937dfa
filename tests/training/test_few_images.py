"""Runs on very little data, on data that grows, and on data that changes under them."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from jcseg_jax import InputError, fit, train_model
from jcseg_jax.cli import main
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.demo import CLASSES, scene
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.survey import survey
from tests.helpers import demo_config, metrics_of, save, write_scenes


def without_test(root, count):
    data = write_scenes(root, train=count, test=0)
    del data["test"]
    return data


@pytest.mark.slow
@pytest.mark.parametrize(("count", "holdout"), [(1, 0.2), (3, 0)])
def test_without_a_test_split_all_is_trained_on_and_no_figure_is_given(
    demo, tmp_path, capsys, count, holdout
):
    data = without_test(tmp_path / "data", count) | {"holdout": holdout}
    model = train_model(demo_config(tmp_path, data=data, save_scores=True, cache=demo[0]["cache"]))
    run = tmp_path / "run"
    assert len(list(run.glob("scores/*/*.npz"))) == len(list(run.glob("scores/train/*"))) == count
    assert set(json.loads((run / "metrics.json").read_text())) == {"model", "seconds"}
    page = (run / "report.html").read_text()
    assert page.count("<figure>") == count and "IoU" not in page
    assert np.mean(model.predict(scene(0, 0)[0]) == scene(0, 0)[1]) > 0.8
    assert main(["evaluate", str(run), "--config", str(run / "config.json")]) == 2
    assert "no training image is held out" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_keeps_its_test_image_as_the_set_grows_and_gives_it_no_interval(demo, tmp_path):
    run, tested = tmp_path / "run", []
    for count in (2, 7):
        data = without_test(tmp_path / "data", count)
        train_model(demo_config(tmp_path, data=data, overwrite=True, cache=demo[0]["cache"]))
        tested.append(json.loads((run / "holdout.json").read_text())["test"])
        assert metrics_of(run)["joint"]["intervals"] == {}
        assert "95%" not in (run / "report.html").read_text().split("<figure>")[0]
    assert tested[0] == tested[1]
    assert main(["evaluate", str(run), "--config", str(run / "config.json")]) == 0
    assert metrics_of(run / "evaluations/config") == metrics_of(run)


def test_labels_of_one_class_are_refused(tmp_path):
    with pytest.raises(InputError, match="only the class 'sky'"):
        fit(scene(0, 0)[0], np.zeros((128, 128), int), CLASSES)
    data = write_scenes(tmp_path, train=3, test=1)
    for path in tmp_path.glob("train_masks/*"):
        save(path, np.ones((128, 128), np.uint8))
    with pytest.raises(InputError, match="only the class 'grass'"):
        train_model(demo_config(tmp_path, data=data))


@pytest.mark.parametrize("folder", ["train", "train_masks"])
def test_a_file_that_is_edited_during_a_run_is_not_read_under_its_old_key(tmp_path, folder):
    dataset = load_dataset(DataSettings(**write_scenes(tmp_path, 1, 1)), tmp_path, 0)
    example = survey(dataset)["train"][0].example
    read = example.read_image if folder == "train" else lambda: example.read_labels((128, 128))
    path = tmp_path / folder / "000.png"
    pixels = np.array(Image.open(path))
    np.testing.assert_array_equal(read(), pixels)
    save(path, pixels[::-1])
    with pytest.raises(InputError, match=r"000\.png.*changed during the run"):
        read()


@pytest.mark.slow
def test_predicted_masks_train_again_as_the_same_classes(demo, tmp_path):
    for index in range(3):
        image, labels = scene(0, index)
        save(tmp_path / f"photos/case{index}/frame.png", image)
        if index < 2:
            save(tmp_path / f"masks/case{index}/frame_gt.png", (labels + 1).astype(np.uint8))
    data = {"root": tmp_path, "classes": CLASSES, "void": [0], "label_suffix": "_gt", "holdout": 0}
    data["train"] = {"images": "photos", "labels": "masks"}
    model = train_model(demo_config(tmp_path, data=data, cache=demo[0]["cache"]))
    command = ["predict", str(tmp_path / "run"), str(tmp_path / "photos"), "--format", "masks"]
    assert main([*command, "--out", str(tmp_path / "new"), "--confidence"]) == 0
    data["train"]["labels"] = "new"
    dataset = load_dataset(DataSettings(**data), tmp_path, 0)
    assert len(dataset.splits["train"]) == 3 and not dataset.problems
    for example in dataset.splits["train"]:
        np.testing.assert_array_equal(
            example.read_labels((128, 128)), model.predict(example.source)
        )
    shutil.rmtree(tmp_path / "masks")
    assert main([*command, "--out", str(tmp_path / "new")]) == 0
    replace(model, mask_style=None).save(tmp_path / "run", overwrite=True)  # as of format 3
    assert main([*command, "--out", str(tmp_path / "newer")]) == 2
