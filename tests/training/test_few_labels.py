"""Scribbles, tags, and both with masks, from files and from arrays."""

import json
import shutil

import numpy as np
import pytest

from benchmarks.scribbles import scribbled
from jcseg_jax import InputError, Segmenter, fit, train_model
from jcseg_jax.config.files import load_config
from jcseg_jax.data.demo import CLASSES, scene
from jcseg_jax.training import pixel_model
from tests.helpers import SMALL_FEATURES, fused_config, metrics_of, save, write_scenes

SMALL = {"features": SMALL_FEATURES, "pixels": {"steps": 40}}


def accuracy(model, indices=range(4)):
    scenes = [scene(1, index) for index in indices]
    return np.mean([model.predict(image) == labels for image, labels in scenes])


@pytest.mark.slow
def test_scribbles_numbered_as_in_napari(tmp_path, monkeypatch):
    data, samples = write_scenes(tmp_path / "data", train=12, test=2) | {"void": [0]}, []
    for number, (split, count) in enumerate({"train": 12, "test": 2}.items()):
        for index in range(count):
            strokes = scribbled(scene(number, index)[1], index) + 1
            save(tmp_path / f"data/{split}_masks/{index:03}.png", strokes.astype(np.uint8))
    calibrate = pixel_model.calibrate_pixels
    monkeypatch.setattr(
        pixel_model,
        "calibrate_pixels",
        lambda r, s, *rest: samples.append(s) or calibrate(r, s, *rest),
    )
    model = train_model(fused_config(tmp_path, data=data, pixels={"steps": 60}))
    assert accuracy(model) > 0.85
    assert "The test masks are sparse" in (tmp_path / "run/report.html").read_text()
    # Each class of an image has three strokes, however small it is.
    truth = np.bincount(np.ravel([scene(0, index)[1] for index in range(10)])) / (10 * 128**2)
    shares = np.bincount(samples[0].labels, samples[0].weights, 7) / samples[0].weights.sum()
    assert np.abs(shares - truth).sum() < 0.2


@pytest.mark.slow
def test_tags_train_the_default_model_without_any_mask(tmp_path):
    data = write_scenes(tmp_path / "data")
    config = fused_config(tmp_path, data=data, supervision="weak", pixels={"steps": 60})
    from_masks = train_model(config)
    assert metrics_of(tmp_path / "run")["joint"]["pixel_accuracy"] > 0.8
    assert json.loads((tmp_path / "run/metrics.json").read_text())["model"]["size"] == 96
    for path in tmp_path.glob("data/train_masks/*"):
        save(path, "never read")
    data["train"]["tags"] = "train.csv"
    from_tags, image = train_model(config, ["overwrite=true"]), scene(1, 0)[0]
    np.testing.assert_array_equal(from_tags.predict_proba(image), from_masks.predict_proba(image))


@pytest.mark.parametrize(
    ("setting", "kind"),
    [
        ("seed=1", "pixels"),
        ("svm.self_training=true", "pixels"),
        ("svm.self_training=false", "regions"),
        ("svm.rounds=0", "regions"),
        ("calibration.objective=hamming", "regions"),
        ("features.backbone=vgg16", "regions"),
    ],
)
def test_the_alternations_settings_choose_its_model(setting, kind):
    assert load_config({"output": ".", "data": {}, "supervision": "weak"}, [setting]).kind == kind


@pytest.mark.slow
def test_masks_and_tags_teach_one_model(tmp_path):
    """Sky is in every image, so only the masks can teach it. The balloon is in no mask."""
    data = write_scenes(tmp_path / "data")
    balloon, masks = CLASSES.index("balloon"), tmp_path / "data/train_masks"
    kept = [index for index in range(24) if balloon not in scene(0, index)[1]][:4]
    shutil.rmtree(masks)
    for index in kept:
        save(masks / f"{index:03}.png", scene(0, index)[1].astype(np.uint8))
    data["train"]["tags"] = "train.csv"
    model = train_model(fused_config(tmp_path, data=data, pixels={"steps": 60, "views": 2}))
    assert accuracy(model) > 0.85 and model.scorer.head.learned[balloon]
    assert model.scorer.views == 2


def test_fit_learns_one_image_from_strokes_and_writes_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, labels = scene(0, 0)
    model = fit(image.astype(np.uint16) * 16, scribbled(labels, 0) + 1, void=0, **SMALL)
    assert not list(tmp_path.iterdir())
    model.save("run")
    predicted = Segmenter.load("run").predict(image.astype(np.uint16) * 16)
    assert np.mean(predicted == labels) > 0.85
    assert model.classes == [str(value) for value in range(1, labels.max() + 2)]


@pytest.mark.parametrize(
    ("full", "kind"), [(False, "linear"), pytest.param(True, "blend", marks=pytest.mark.slow)]
)
def test_the_labels_choose_the_head_and_unlabelled_images_change_nothing(full, kind):
    images, masks = zip(*(scene(0, index) for index in range(9)), strict=True)
    labels = [mask if full else scribbled(mask, 0) for mask in masks[:2]]
    alone = fit(images[:2], labels, CLASSES, **SMALL)
    among = fit(
        [images[2], *images[:2], *images[3:]], [None, *labels, *[None] * 6], CLASSES, **SMALL
    )
    assert alone.scorer.head.kind == kind
    np.testing.assert_array_equal(among.predict_proba(images[5]), alone.predict_proba(images[5]))


def test_masks_that_were_all_learned_do_not_turn_the_calibration_against_rare_classes():
    images, masks = zip(*(scene(0, index) for index in range(2)), strict=True)
    found, counts = fit(images, masks, CLASSES, **SMALL).calibrations, np.bincount(np.ravel(masks))
    common, rare = counts.argmax(), np.where(counts, counts, np.inf).argmin()
    names = "pixel_accuracy", "joint", "mean_iou", "class_accuracy"
    leads = [found[name].b[common] - found[name].b[rare] for name in names]
    assert np.all(np.diff([0, *leads]) > 0)
    assert found["area"].search == "smooth"
    asked = fit(images, masks, CLASSES, calibration={"search": "smooth"}, **SMALL)
    assert asked.calibrations["joint"].search == "smooth"


@pytest.mark.slow
def test_validation_rejects_a_decoder_that_has_learned_nothing():
    images, masks = zip(*(scene(0, index) for index in range(12)), strict=True)
    model = fit(images, masks, CLASSES, model="pixels", **SMALL | {"pixels": {"steps": 1}})
    assert model.scorer.head.kind != "decoder" and accuracy(model) > 0.85


@pytest.mark.slow
def test_fit_takes_masks_tags_and_nothing():
    images, labels = map(list, zip(*(scene(0, index) for index in range(5)), strict=True))
    labels[2:] = {*np.unique(labels[2])}, [CLASSES[i] for i in np.unique(labels[3])], None
    model = fit(np.stack(images), labels, CLASSES, model="pixels", **SMALL)
    assert model.classes == list(CLASSES)
    assert np.mean(model.predict(images[0]) == labels[0]) > 0.85


@pytest.mark.slow
def test_fit_takes_the_classes_values_and_picks_bands():
    image, labels = scene(0, 0)
    cube = np.dstack([image[..., ::-1], np.zeros((*labels.shape, 5), np.uint8)])
    classes = {"rest": np.arange(1, 7) * 10_000, "sky": [0, 5, 6]}
    model = fit(cube, labels.astype(int) * 10_000, classes, bands=[3, 2, 1], **SMALL)
    assert model.classes == ["rest", "sky"]
    assert np.mean(model.predict(cube) == (labels == 0)) > 0.9


IMAGE, MASK = np.zeros((4, 6, 3), np.uint8), np.arange(24).reshape(4, 6) % 2


@pytest.mark.parametrize(
    ("image", "labels", "message"),
    [
        (IMAGE.transpose(2, 0, 1), MASK, "channels last"),
        (IMAGE[:0], MASK[:0], "real numbers"),
        ("photo.png", MASK, "expected numbers"),
        ([[1, 2], [3]], MASK, "not an array"),
        (IMAGE.astype(complex), MASK, "real numbers"),
        (IMAGE, MASK.T, r"shape \(4, 6\)"),
        (IMAGE, IMAGE, r"shape \(4, 6\)"),
        (IMAGE, MASK / 2, "hold 0.5"),
        (IMAGE, MASK * np.nan, "hold nan"),
        (IMAGE, MASK - 2, "hold -2"),
        (IMAGE, MASK * 70000, "hold 70000"),
        (IMAGE, MASK * 255, "reach 255"),
        (IMAGE, {"c"}, "'c'"),
        (IMAGE, {2}, "'2'"),
    ],
)
def test_fit_names_the_image_at_fault(image, labels, message):
    with pytest.raises(InputError, match=f"image 1: .*{message}"):
        fit([IMAGE, image], [MASK, labels], ["a", "b"])


@pytest.mark.parametrize(
    ("images", "labels", "settings", "message"),
    [
        ([IMAGE] * 2, [MASK], {}, "2 images and 1 label\\."),
        ([], [], {}, "0 images"),
        (IMAGE, None, {}, "Expected a list"),
        (IMAGE, MASK * 0, {}, "two classes"),
        (IMAGE, MASK * 0 - 1, {"classes": ["a", "b"]}, "two classes"),
        ([IMAGE] * 2, [MASK, {"a"}], {}, "classes: is missing"),
        (IMAGE, MASK, {"classes": {"a": 0, "b": "#ff0000"}}, "whole numbers"),
        (IMAGE, MASK * 70000, {}, "4096 classes at most"),
        (np.zeros((8, 20, 20)), np.eye(20), {"bands": [3, 2, 1]}, "channels last"),
        (IMAGE, MASK, {"output": "run"}, "output: is no setting of fit"),
        (IMAGE, MASK, {"void": 3, "data": {"void": 4}}, "also given as data.void"),
        (IMAGE, MASK, {"modle": "pixels"}, "model"),
    ],
)
def test_fit_refuses_what_it_cannot_learn(images, labels, settings, message):
    with pytest.raises(InputError, match=message):
        fit(images, labels, **settings)
