"""What any release saved must still open, and mean the same.

The saved backbone has most of its weights set to zero, to keep the repository small.
"""

import json
import tracemalloc

import numpy as np
import pytest

from jcseg_jax import Calibration, InputError, Segmenter
from jcseg_jax.calibration import upsampling
from jcseg_jax.calibration.calibration import FORMAT_VERSION as CALIBRATION_VERSION
from jcseg_jax.model.upgrade import FORMAT_VERSION as MODEL_VERSION
from tests.helpers import ROOT

NEWEST = max(MODEL_VERSION, CALIBRATION_VERSION)


@pytest.mark.parametrize("version", [*range(1, NEWEST + 1), "7_crop"])
def test_each_format_version_opens_and_predicts_as_it_did(version):
    folder = ROOT / "tests" / "saved" / f"version_{version}"
    segmenter, saved = Segmenter.load(folder), np.load(folder / "predictions.npz")
    assert set(segmenter.calibrations) == set(saved) - {"images"}
    for name in segmenter.calibrations:
        predicted = [segmenter.predict(image, name) for image in saved["images"]]
        assert np.mean(predicted == saved[name]) > 0.99
    if version != 1:
        # Labels hardly change if, say, the regions' scores are lost.
        chances = segmenter.predict_proba(saved["images"][0])[::8, ::8]
        np.testing.assert_allclose(chances, np.load(folder / "probabilities.npy"), atol=0.01)
    calibration, written = (
        Calibration.load(folder),
        json.loads((folder / "calibration.json").read_text()),
    )
    for key in written.keys() - {"format_version"}:
        np.testing.assert_array_equal(getattr(calibration, key), written[key])


def test_what_only_exports_and_counts_use_is_kept_too(tmp_path):
    Segmenter.load(folder := ROOT / "tests/saved/version_7").save(tmp_path)
    old, new = (json.loads((own / "model/manifest.json").read_text()) for own in (folder, tmp_path))
    assert old["reading"]["value_type"] == "uint16"
    assert all(
        old[key] and old[key].items() <= new[key].items() for key in ("splitting", "reading")
    )
    for name, own in old["head_alone"]["calibrations"].items():
        assert own.items() <= new["head_alone"]["calibrations"][name].items()


def test_what_a_model_knows_of_its_training_images_is_kept_too(tmp_path):
    (model := Segmenter.load(folder := ROOT / "tests/saved/version_8")).save(tmp_path)
    old, new = (json.loads((own / "model/manifest.json").read_text()) for own in (folder, tmp_path))
    assert all(old[key].items() <= new[key].items() for key in ("reading", "appearance"))
    assert new["background"] == 1 and old["reading"]["pixel_metres"] == [10, 10]
    assert len(Segmenter.load(tmp_path).trained_on.images) == 1
    with pytest.raises(InputError, match="their units"):
        model.predict(np.load(folder / "predictions.npz")["images"][0] * 30.0)


def test_probabilities_take_little_more_memory_than_their_result(monkeypatch):
    model = Segmenter.load(ROOT / "tests/saved/version_5")
    grid = np.zeros((8, 8, len(model.classes)), np.float32)
    scores = upsampling.GridScores.of(grid, (1500, 1500))
    monkeypatch.setattr(Segmenter, "scores", lambda *_: [scores])
    monkeypatch.setattr(upsampling, "_SCORES_PER_BLOCK", 100_000)
    image = np.zeros((1500, 1500, 3), np.uint8)
    expected = model.predict_proba(image, insist=True)
    tracemalloc.start()
    model.predict_proba(image, insist=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.8 * expected.nbytes and np.allclose(expected.sum(axis=2), 1)


def test_the_bands_that_may_have_gaps_and_the_gathering_of_shards_are_kept_too(tmp_path):
    Segmenter.load(folder := ROOT / "tests/saved/version_9").save(tmp_path)
    model, image = Segmenter.load(tmp_path), np.load(folder / "predictions.npz")["images"][0]
    np.testing.assert_array_equal(model.predict(image) < 0, np.isnan(image[..., 1]))
    assert model.splitting.radius and "seen_views" in model.trained_on.arrays()


def test_what_was_learned_of_depth_is_kept_too(tmp_path):
    Segmenter.load(folder := ROOT / "tests/saved/version_10").save(tmp_path)
    model, image = Segmenter.load(tmp_path), np.load(folder / "predictions.npz")["images"][0]
    chances = model.predict_proba(np.array([np.roll(image, n, 0) for n in (0, 3, 30)]), axes="ZYXC")
    np.testing.assert_allclose(chances[:, ::8, ::8], np.load(folder / "volume.npy"), atol=0.01)
    assert model.scorer.depth.spacing == 3
