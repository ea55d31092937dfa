"""Probabilities, and the files that `jcseg predict` writes."""

import json

import numpy as np
import pytest

from jcseg_jax import Segmenter
from jcseg_jax.calibration import confidence
from jcseg_jax.data.demo import scene
from tests.helpers import ROOT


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


def test_a_model_without_a_temperature_says_so(monkeypatch):
    warnings = []
    monkeypatch.setattr("jcseg_jax.runtime.progress.log.warning", warnings.append)
    model, image = Segmenter.load(ROOT / "tests/saved/version_1"), scene(1, 0)[0]
    np.testing.assert_array_equal(model.predict_proba(image).argmax(axis=2), model.predict(image))
    assert "no fitted temperature" in warnings[0]
