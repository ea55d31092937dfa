import json

import numpy as np
import pytest
from PIL import Image

from jcseg_jax import train_model
from tests.helpers import demo_config, save, write_scenes


@pytest.mark.slow
def test_wrong_masks_head_the_list_of_disputed_labels(tmp_path):
    data, masks = write_scenes(tmp_path, test=2), tmp_path / "train_masks"
    shifted, other, mixed = (np.array(Image.open(masks / f"{n:03}.png")) for n in (3, 20, 11))
    save(masks / "003.png", np.roll(shifted, 20, axis=0)), save(masks / "007.png", other)
    save(masks / "011.png", np.array([1, 0, 0, 3, 4, 5, 6], np.uint8)[mixed])
    train_model(demo_config(tmp_path, data=data, model="pixels", pixels={"steps": 120}))
    disputed = json.loads((tmp_path / "run/disputed.json").read_text())
    assert {*disputed[:3]} == {"003.png", "007.png", "011.png"}
    assert f"starting with {disputed[0]}" in (tmp_path / "run/report.html").read_text()
