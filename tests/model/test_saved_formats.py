"""What any release saved must still open, and mean the same.

The saved backbone has most of its weights set to zero, to keep the repository small.
"""

import json

import numpy as np
import pytest

from jcseg_jax import Calibration, InputError, Segmenter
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
