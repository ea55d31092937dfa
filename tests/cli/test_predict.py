"""Probabilities, and the files that `jcseg predict` writes."""

import json

import numpy as np
import pytest
from PIL import Image

from jcseg_jax import Segmenter
from jcseg_jax.calibration import confidence
from jcseg_jax.cli import main
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.demo import scene
from jcseg_jax.data.loading import load_dataset
from tests.helpers import ROOT, save


@pytest.mark.parametrize("fixture", ["demo", "fused"])
def test_probabilities_agree_with_the_labels_and_the_report(fixture, request):
    run = request.getfixturevalue(fixture)[1]
    model, image = Segmenter.load(run), scene(1, 0)[0][:101]
    for name in model.calibrations:
        chances = model.predict_proba(image, name)
        assert chances.shape == (101, 128, 7) and chances.min() >= 0
        np.testing.assert_allclose(chances.sum(axis=2), 1, atol=1e-5)
        np.testing.assert_array_equal(chances.argmax(axis=2), model.predict(image, name))
    scenes = [scene(1, index) for index in range(8)]
    sums = sum(confidence.reliability(model.predict_proba(i), truth) for i, truth in scenes)
    reported = json.loads((run / "metrics.json").read_text())["confidence"]
    assert reported["expected_calibration_error"] == pytest.approx(confidence.expected_error(sums))
    assert reported["expected_calibration_error"] < 0.05 and reported["temperature"] != 1


def test_a_model_without_a_temperature_says_so(caplog):
    model, image = Segmenter.load(ROOT / "tests/saved/version_1"), scene(1, 0)[0]
    np.testing.assert_array_equal(model.predict_proba(image).argmax(axis=2), model.predict(image))
    assert "no fitted temperature" in caplog.messages[0]


def predict(run, photos, out, *options):
    return main(["predict", str(run), str(photos), "--out", str(out), *options])


def test_the_confidence_picture(fused, tmp_path):
    photo = save(tmp_path / "a.png", scene(1, 0)[0])
    assert predict(fused[1], photo, tmp_path / "out", "--confidence") == 0
    levels = np.asarray(Image.open(tmp_path / "out/confidence/a.png"))
    np.testing.assert_allclose(levels, 255 * fused[2].predict_proba(photo).max(axis=2), atol=0.51)
    np.testing.assert_array_equal(Image.open(tmp_path / "out/a.png"), fused[2].predict(photo))


@pytest.mark.parametrize("kind", ["labelme", "coco"])
def test_annotations_are_read_back_and_never_overwritten(fused, tmp_path, kind, capsys):
    _, run, model = fused
    photos = [
        save(tmp_path / "photos" / name, scene(1, index)[0][:100])
        for index, name in enumerate(["a.jpg", "b.1.png", "süd/c.tif"])
    ]
    out = tmp_path / "out"
    assert predict(run, tmp_path / "photos", out, "--format", kind, "--confidence") == 0
    splits = [{"images": "photos", "labels": "out/annotations.json"}]
    if kind == "labelme":
        splits = [{"images": "photos", "labels": "out"}, {"images": "out"}]
    for split in splits:
        data = DataSettings(
            format=kind, root=tmp_path, classes=model.classes, train=split, test=split
        )
        examples = load_dataset(data, tmp_path, 0).splits["train"]
        for photo, example in zip(photos, examples, strict=True):
            np.testing.assert_array_equal(example.read_image(), Image.open(photo))
            agreement = np.mean(example.read_labels((100, 128)) == model.predict(photo))
            assert agreement == 1 if kind == "coco" else agreement > 0.99

    corrected = save(min(out.glob("*.json")), "corrected")
    assert predict(run, tmp_path / "photos", out, "--format", kind) == (2 if kind == "coco" else 0)
    assert corrected.read_text() == "corrected" and "already" in capsys.readouterr().err


def test_predict_keeps_going_and_keeps_equal_stems_apart(demo, tmp_path, capsys):
    _, run, model = demo
    images = {
        name: scene(1, i)[0] for i, name in enumerate(["a-2.png", "a.bmp", "a.png", "x/A.png"])
    }
    for name, image in images.items():
        save(tmp_path / "in" / name, image)
    save(tmp_path / "in/0 broken.jpg", "junk")
    save(tmp_path / "in/scan.dcm", "junk")
    assert main(["predict", str(run), str(tmp_path / "in"), "--out", str(tmp_path / "out")]) == 2
    errors = capsys.readouterr().err
    assert "0 broken.jpg" in errors and "scan.dcm" in errors
    for name, image in zip(["a-2", "a", "a-3", "A-4"], images.values(), strict=True):
        np.testing.assert_array_equal(
            Image.open(tmp_path / f"out/{name}.png"), model.predict(image)
        )
        assert (tmp_path / f"out/overlays/{name}.png").exists()
    assert main(["predict", str(run), str(tmp_path / "in"), "--out", str(tmp_path / "in")]) == 2
    np.testing.assert_array_equal(Image.open(tmp_path / "in/a.png"), images["a.png"])
