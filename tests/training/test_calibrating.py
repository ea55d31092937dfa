"""The calibration's settings in a model's training."""

import numpy as np
import pytest

from jcseg_jax import InputError, fit, train_model
from jcseg_jax.data.demo import scene
from tests.helpers import metrics_of


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["demo", "fused"])
def test_a_config_names_its_floors_and_only_the_joint_calibration_has_them(kind, request, tmp_path):
    config, run, plain = request.getfixturevalue(kind)
    name = "wall" if kind == "fused" else "grass"  # The plain model is below the floor there.
    floors = {"min_recall": {name: 0.995}, "min_precision": {0: 0.97}}
    model = train_model(config | {"output": tmp_path, "calibration": floors})
    assert [own["class"] for own in model.calibrations["joint"].floors] == [name, "sky"]
    before, after = (metrics_of(own)["joint"]["per_class"][name] for own in (run, tmp_path))
    assert after["accuracy"] > max(before["accuracy"], 0.975)
    said = "expect a recall of" if kind == "fused" else "may fall far below"
    assert said in (tmp_path / "report.html").read_text()
    np.testing.assert_array_equal(model.calibrations["area"].b, plain.calibrations["area"].b)


def test_strokes_tell_no_areas():
    image, labels = scene(0, 0)
    labels[np.arange(len(labels)) % 16 > 0] = -1
    with pytest.raises(InputError, match="needs full masks"):
        fit(image, labels, calibration={"objective": "area"}, recipe="fast")


def test_the_papers_model_takes_the_smooth_search_only_if_asked(demo, tmp_path):
    config, _, model = demo
    asked = {"output": tmp_path, "save_scores": False, "calibration": {"search": "smooth"}}
    assert model.calibrations["joint"].search == "grid"
    smooth = train_model(config | asked).calibrations["joint"]
    assert smooth.search == "smooth" and smooth.loss < smooth.initial_loss
