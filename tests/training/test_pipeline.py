import errno
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from jcseg_jax import InputError, Segmenter, calibrate, train_model
from jcseg_jax.cli import main
from jcseg_jax.data.demo import CLASSES, scene
from jcseg_jax.regions.encoder import RegionEncoder, feature_maps, region_vectors
from tests.helpers import cache_entries, demo_config, metrics_of, save, write_scenes


def assert_same_model(first, second):
    np.testing.assert_array_equal(first.scorer.svms, second.scorer.svms)
    for name, one in first.calibrations.items():
        other = second.calibrations[name]
        np.testing.assert_array_equal([one.a, one.b], [other.a, other.b])


def test_saved_scores_calibrate_to_the_models_calibration(demo):
    _, run, model = demo
    again = calibrate(run / "scores/train", search="grid")
    np.testing.assert_array_equal(again.b, model.calibrations["joint"].b)


def test_another_objective_recomputes_no_features_or_svms(demo, tmp_path):
    config, _, model = demo
    before = cache_entries(config["cache"])
    other = train_model(config, [f"output={tmp_path}", "calibration.objective=mean_iou"])
    assert before and cache_entries(config["cache"]) == before
    np.testing.assert_array_equal(other.scorer.svms, model.scorer.svms)
    assert other.calibrations["joint"].initial_loss != model.calibrations["joint"].initial_loss


def test_a_damaged_and_incomplete_cache_gives_the_same_model(demo, tmp_path):
    config, _, model = demo
    cache = shutil.copytree(config["cache"], tmp_path / "cache")
    shutil.rmtree(cache / "svms")
    for index, path in enumerate(sorted(cache.rglob("*.npz"))):
        path.unlink() if index % 2 else path.write_bytes(path.read_bytes()[:500])
    assert_same_model(train_model(demo_config(tmp_path)), model)


def test_a_model_is_not_overwritten_or_misread(demo, tmp_path):
    config, run, _ = demo
    with pytest.raises(InputError, match="overwrite=true"):
        train_model(config)
    with pytest.raises(InputError, match="holds no trained model"):
        Segmenter.load(tmp_path)
    manifest = shutil.copytree(run / "model", tmp_path / "model") / "manifest.json"
    save(manifest, json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="version 99"):
        Segmenter.load(tmp_path)


@pytest.mark.slow
def test_tags_and_masks_give_the_same_weak_model(tmp_path):
    data = write_scenes(tmp_path / "data")
    from_masks = train_model(demo_config(tmp_path / "a", data=data, supervision="weak"))
    assert metrics_of(tmp_path / "a/run")["joint"]["pixel_accuracy"] > 0.6
    shutil.rmtree(tmp_path / "data/train_masks")
    data |= {split: {"images": split, "tags": f"{split}.csv"} for split in ("train", "test")}
    assert_same_model(
        train_model(demo_config(tmp_path / "b", data=data, supervision="weak")), from_masks
    )
    tag_metrics = metrics_of(tmp_path / "b/run")["joint"]
    assert min(tag_metrics["precision"], tag_metrics["recall"]) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("overrides", [[], ["svm.samples=paper", "regions.method=felzenszwalb"]])
def test_awkward_data_trains(tmp_path, overrides):
    data = write_scenes(tmp_path / "data", train=5, test=2)
    data |= {"classes": [*CLASSES, "unseen"], "void": [255]}
    for name, shape, label in (
        ("void", (128, 128), 255),
        ("dot", (1, 1), 0),
        ("line", (1, 900), 1),
    ):
        for split in ("train", "test"):
            save(tmp_path / f"data/{split}/{name}.png", np.full(shape, 90, np.uint8))
            save(tmp_path / f"data/{split}_masks/{name}.png", np.full(shape, label, np.uint8))
    model = train_model(demo_config(tmp_path, data=data), overrides)
    assert "unseen" in metrics_of(tmp_path / "run")["joint"]["absent_classes"]
    for calibration in model.calibrations:
        assert len(set(model.predict(scene(0, 0)[0], calibration).ravel()) - {7}) > 1
        assert model.predict_proba(np.zeros((3, 3)), calibration)[..., 7].max() < 1e-9


def test_mixed_sizes_share_compilations(demo, lowered):
    model, image = demo[2], Image.fromarray(scene(1, 0)[0])
    model.predict(image)
    lowered.clear()
    for size in ((50, 52), (131, 127), (700, 650), (3000, 3100)):
        assert model.predict(image.resize(size)).shape == size[::-1]
    assert not {feature_maps.__name__, region_vectors.__name__} & set(lowered)


def test_evaluate_matches_classes_by_name(demo, tmp_path):
    _, run, _ = demo
    data = write_scenes(tmp_path, train=0) | {"root": "."}
    data["classes"] = {name: CLASSES.index(name) for name in sorted(CLASSES)}
    config = save(tmp_path / "other.yaml", json.dumps({"data": data}))
    assert main(["evaluate", str(run), "--config", str(config)]) == 0
    assert metrics_of(run / "evaluations/other") == metrics_of(run)
    assert (run / "evaluations/other/report.html").exists()


def test_help_needs_no_jax_and_bad_input_shows_no_traceback(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "jcseg_jax", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "argparse" in imports and " jax" not in imports and "numpy" not in imports
    command = [sys.executable, "-m", "jcseg_jax.train", "--config", tmp_path / "none.yaml"]
    failed = subprocess.run(command, capture_output=True, text=True)
    assert (
        failed.returncode == 2 and "none.yaml" in failed.stderr and "Traceback" not in failed.stderr
    )


@pytest.mark.slow
def test_each_image_goes_through_the_backbone_once_in_a_full_batch(tmp_path, monkeypatch):
    describe, sizes = RegionEncoder.describe, []

    def watched(encoder, images, forests, *_, **__):
        sizes.append(len(images))
        return [describe(encoder, [i], [f])[0] for i, f in zip(images, forests, strict=True)]

    monkeypatch.setattr("jcseg_jax.training.regions.vectors.batch_size", lambda: 8)
    monkeypatch.setattr(RegionEncoder, "describe", watched)
    monkeypatch.setattr("jcseg_jax.training.regions.vectors._SAMPLE_IMAGES", 16)
    data = write_scenes(tmp_path / "data", train=24, test=8)
    train_model(demo_config(tmp_path, data=data), ["svm.samples=paper"])
    assert sizes == [8] * 4


def test_a_full_disk_at_the_end_leaves_the_old_run_whole(demo, tmp_path, on_write, capsys):
    def full(_, path):
        if path.parent == tmp_path:
            raise OSError(errno.ENOSPC, "No space left on device", str(path))

    on_write(full)
    shutil.copytree(demo[1], tmp_path, dirs_exist_ok=True)
    old = {path: path.read_bytes() for path in tmp_path.rglob("[!.]*") if path.is_file()}
    command = ["train", "--config", str(demo[1] / "config.json"), "--set", f"output={tmp_path}"]
    assert main([*command, "save_scores=false", "overwrite=true"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert old == {path: path.read_bytes() for path in tmp_path.rglob("[!.]*") if path.is_file()}
    assert_same_model(Segmenter.load(tmp_path), demo[2])
