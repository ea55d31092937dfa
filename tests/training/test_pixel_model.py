"""The default model, and the pixel head alone, from a config to their predictions."""

import json
import logging
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image

from jcseg_jax import InputError, Segmenter, calibrate, calibrate_batch, train_model
from jcseg_jax.cli import main
from jcseg_jax.data.demo import CLASSES, scene
from jcseg_jax.heads.decoder import decoder
from jcseg_jax.supervision.validation import validation_images
from jcseg_jax.training import pixel_model
from jcseg_jax.training.cached import tile_features
from jcseg_jax.training.pixels import heads
from jcseg_jax.training.regions.vectors import VectorCache
from tests.helpers import (
    brute_loss,
    cache_entries,
    fused_config,
    grid_scores,
    metrics_of,
    save,
    write_scenes,
)

METRICS = ("class_accuracy", "pixel_accuracy", "mean_iou")


def written(run):
    return json.loads((run / "metrics.json").read_text())


def assert_same_head(first, second):
    ours, theirs = (model.scorer.head.saved()[1] for model in (first, second))
    assert all(np.array_equal(ours[name], theirs[name]) for name in ours)


@pytest.mark.parametrize("fixture", ["demo", "fused"])
def test_metrics_are_those_of_a_moved_models_predictions(fixture, request, tmp_path):
    run = request.getfixturevalue(fixture)[1]
    model = Segmenter.load(shutil.copytree(run / "model", tmp_path / "moved"))
    scenes, results = [scene(1, index) for index in range(8)], written(run)
    truth = [{"labels": labels, "scores": np.zeros(7)} for _, labels in scenes]
    assert list(results["test"]) == ["uncalibrated", "platt", "joint"]
    assert tuple(results["objectives"]) == (*METRICS, "area")
    for calibration, reported in (results["test"] | results["objectives"]).items():
        predicted = [model.predict(image, calibration) for image, _ in scenes]
        for name in METRICS:
            assert reported[name] == pytest.approx(1 - brute_loss(truth, predicted, name))
    assert results["objectives"]["class_accuracy"]["class_accuracy"] > 0.8
    assert all(f"<code>{name}</code>" in (run / "report.html").read_text() for name in METRICS)


def test_the_command_takes_a_calibration(fused, tmp_path, capsys):
    _, run, model = fused
    photo = save(tmp_path / "a.png", scene(1, 0)[0])
    command = ["predict", str(run), str(photo), "--out", str(tmp_path / "out"), "--calibration"]
    assert main([*command, "miou"]) == 2 and "mean_iou" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert main([*command, "class_accuracy"]) == 0
    labels = np.asarray(Image.open(tmp_path / "out/a.png"))
    np.testing.assert_array_equal(labels, model.predict(photo, "class_accuracy"))
    assert (labels != model.predict(photo, "pixel_accuracy")).any()


def test_saved_scores_give_the_models_labels_and_metrics(fused):
    _, run, model = fused
    files = sorted((run / "scores/test").iterdir())
    for index, path in enumerate(files):
        arrays = dict(np.load(path))
        assert arrays["parents"].shape == (2, 2 * arrays["superpixels"].max() + 1)
        labels = model.calibrations["joint"].apply(path)
        assert np.mean(labels == model.predict(scene(1, index)[0])) > 0.999
    assert (model.calibrations["joint"].apply(arrays | {"pixel_scores": None}) != labels).any()
    result = calibrate(files, max_sweeps=1, search="grid")
    plain = metrics_of(run)["uncalibrated"]["class_accuracy"]
    assert result.initial_loss == pytest.approx(1 - plain, abs=2e-3)
    for change in ({"region_weight": -1}, {"pixel_scores": np.zeros((4, 4, 3))}):
        with pytest.raises(InputError, match=next(iter(change))):
            calibrate_batch([arrays | change], [{}])


def test_another_objective_or_search_trains_nothing_again(fused, tmp_path):
    config, _, model = fused
    before, image = cache_entries(config["cache"]), scene(1, 0)[0]
    changes = "calibration={objective: mean_iou, search: grid, max_sweeps: 2}", "save_scores=false"
    other = train_model(config, [f"output={tmp_path}", *changes])
    assert before and cache_entries(config["cache"]) == before
    assert_same_head(other, model)
    np.testing.assert_array_equal(
        grid_scores(other.scorer, image), grid_scores(model.scorer, image)
    )
    assert (other.calibrations["joint"].search, model.calibrations["joint"].search) == (
        "grid",
        "smooth",
    )
    assert metrics_of(tmp_path)["joint"] == written(tmp_path)["objectives"]["mean_iou"]


@pytest.mark.parametrize("change", ["model=pixels", "pixels.region_weight=0"])
def test_without_weight_no_regions_are_computed(fused, tmp_path, change):
    config, _, _ = fused
    train_model(config, [f"output={tmp_path}", change])
    model, path = Segmenter.load(tmp_path), min((tmp_path / "scores/test").iterdir())
    assert np.mean(model.predict(scene(1, 0)[0]) == model.calibrations["joint"].apply(path)) > 0.999
    assert [one.regions for one in model.scorer.features(model.inputs.prepare(scene(1, 0)[0]))] == [
        None
    ]
    chosen = {
        "backbone": "efficientnet_lite0",
        "scale": 0.75,
        "size": 96,
        "region_weight": 0,
        "head": "decoder",
    }
    assert written(tmp_path)["model"] == chosen
    assert np.load(path)["scores"].any() == (change != "model=pixels")


@pytest.mark.slow
def test_the_weight_is_fitted_on_images_that_no_head_has_seen(tmp_path, monkeypatch):
    """With their labels exchanged, the validation images' scores stay exactly as they were."""
    data, seen = write_scenes(tmp_path / "data", train=10, test=1), []
    masks = sorted(tmp_path.glob("data/train_masks/*"))
    # With every class in every image, the exchange does not change which images are chosen.
    for path in masks:
        labels = np.array(Image.open(path))
        labels[:8, :56] = np.arange(7).repeat(8)
        save(path, labels)
    held = np.flatnonzero(validation_images(np.ones((10, 7), bool), 0))
    score_pixels = pixel_model.score_pixels

    def watched(run, scorer, tiles, *rest):
        (tile,) = (tile for tile in tiles if tile.image == held[0])
        features = tile_features(tile, scorer.regions and VectorCache(scorer.regions.encoder), 1)
        seen.append((scorer.region_scores if scorer.regions else scorer.pixel_scores)(features))
        return score_pixels(run, scorer, tiles, *rest)

    for module in (heads, pixel_model):
        monkeypatch.setattr(module, "score_pixels", watched)
    config = fused_config(tmp_path, data=data, overwrite=True, pixels={"steps": 12})
    first = train_model(config)
    one, other = (masks[index] for index in held)
    for path, content in {one: other.read_bytes(), other: one.read_bytes()}.items():
        path.write_bytes(content)
    second = train_model(config)
    assert len(seen) == 6  # the decoder, the linear head and the regions, twice
    np.testing.assert_array_equal(seen[:3], seen[3:])
    with pytest.raises(AssertionError):
        assert_same_head(first, second)


@pytest.mark.slow
def test_a_stopped_run_with_no_room_for_maps_resumes_to_the_same_head(
    fused, tmp_path, monkeypatch, on_write, caplog
):
    checkpoints = []

    def stop_at_the_third(draft, path):
        if path.is_relative_to(tmp_path / "cache/heads"):
            with np.load(draft) as arrays:
                checkpoints.append(int(arrays["done"]))
            if len(checkpoints) == 3:
                raise KeyboardInterrupt

    on_write(stop_at_the_third)
    monkeypatch.setattr(decoder, "room_for_maps", lambda _: 6e5)
    with pytest.raises(KeyboardInterrupt):
        train_model(fused_config(tmp_path, model="pixels"))
    for path in sorted(tmp_path.glob("cache/maps/*/*.npz"))[::3]:
        path.write_bytes(path.read_bytes()[:500])
    caplog.set_level(logging.INFO, "jcseg")
    assert_same_head(train_model(fused_config(tmp_path, model="pixels")), fused[2])
    assert "resumes at step 100 of 120" in caplog.text and checkpoints == [90, 100, 120, 120]


def test_one_image_is_enough(tmp_path):
    data = write_scenes(tmp_path / "data", train=1, test=1)
    model = train_model(fused_config(tmp_path, data=data, pixels={"steps": 60}))
    image, labels = scene(0, 0)
    assert np.mean(model.predict(image) == labels) > 0.9
    assert written(tmp_path / "run")["model"]["region_weight"] == 0
    for name in model.calibrations:
        possible = model.predict_proba(scene(1, 3)[0], name).any(axis=(0, 1))
        np.testing.assert_array_equal(np.flatnonzero(possible), np.unique(labels))


@pytest.mark.slow
def test_awkward_images_of_any_size_train_in_tiles(tmp_path):
    data = write_scenes(tmp_path / "data", train=5, test=1) | {"void": [255]}
    speck = np.zeros((128, 128), np.uint8)
    speck[64, 64] = CLASSES.index("balloon")
    for name, labels in {
        "void": np.full((128, 128), 255, np.uint8),
        "dot": np.zeros((1, 1), np.uint8),
        "line": np.ones((1, 1500), np.uint8),
        "speck": speck,
    }.items():
        for split in ("train", "test"):
            save(tmp_path / f"data/{split}/{name}.png", np.full(labels.shape, 90, np.uint8))
            save(tmp_path / f"data/{split}_masks/{name}.png", labels)
    pixels = {"steps": 40, "scale": 0.75, "region_weight": 1}
    features = {"dimensions": 64}
    model = train_model(
        fused_config(tmp_path, data=data, pixels=pixels, features=features, save_scores=True)
    )
    assert model.scorer.head.learned[CLASSES.index("balloon")]
    assert len(model.scorer.resolution.tiles((1, 1500))) > 1
    photos, scores = (
        sorted((tmp_path / part).iterdir()) for part in ("data/test", "run/scores/test")
    )
    for photo, path in zip(photos, scores, strict=True):
        assert np.mean(model.predict(photo) == model.calibrations["joint"].apply(path)) > 0.99


def test_evaluate_gives_the_figures_of_training(fused, tmp_path):
    data = write_scenes(tmp_path, train=0) | {"root": "."}
    config = save(tmp_path / "other.yaml", json.dumps({"data": data}))
    assert main(["evaluate", str(fused[1]), "--config", str(config), "--out", str(tmp_path)]) == 0
    assert written(tmp_path) | {"seconds": 0} == written(fused[1]) | {"seconds": 0}


def test_a_deep_model_keeps_its_intensity_range(fused, tmp_path):
    data = write_scenes(tmp_path / "data")
    for path in [*tmp_path.glob("data/train/*.png"), *tmp_path.glob("data/test/*.png")]:
        deep = np.rint(np.asarray(Image.open(path)) * (4095 / 255)).astype(np.uint16)
        tifffile.imwrite(path.with_suffix(".tif"), deep, photometric="rgb")
        path.unlink()
    train_model(fused_config(tmp_path, data=data, cache=fused[0]["cache"]))
    assert metrics_of(tmp_path / "run") == metrics_of(fused[1])
    # So dark that, read alone, it would pass for a picture of fewer bits.
    dark = scene(1, 0)[0] // 8
    deep = np.rint(dark * (4095 / 255)).astype(np.uint16)
    np.testing.assert_array_equal(
        Segmenter.load(tmp_path / "run").predict(deep), fused[2].predict(dark)
    )
