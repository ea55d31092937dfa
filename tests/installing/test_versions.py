"""The demo, a save and a load, at both ends of the versions that pyproject.toml allows."""

import subprocess

import numpy as np
import pytest
import tifffile
from PIL import Image

from jcseg_jax.data.demo import scene
from tests.helpers import ROOT, metrics_of


@pytest.mark.parametrize(("python", "versions"), [("3.11", "lowest-direct"), ("3.13", "highest")])
def test_the_demo_trains_saves_and_loads(environment, source, tmp_path, python, versions):
    # uv takes the dependencies of an editable project for direct ones.
    python = environment(python, "--resolution", versions, "-e", f"{source}[heic]")

    def jcseg(*arguments):
        subprocess.run([python, "-m", "jcseg_jax", *arguments], check=True, cwd=tmp_path)

    # With a weight, so that the regions are saved and loaded too.
    settings = "output=run", "cache=cache", "pixels.region_weight=1", "data.scenes=48"
    jcseg("train", "--config", ROOT / "configs/demo.yaml", "--set", *settings)
    assert metrics_of(tmp_path / "run")["joint"]["mean_iou"] > 0.7
    image, truth = scene(1, 0)
    tifffile.imwrite(tmp_path / "a.tif", image, compression="lzw")
    jcseg("predict", "run", "a.tif", "--out", "out")
    assert np.mean(np.asarray(Image.open(tmp_path / "out/a.png")) == truth) > 0.9

    for folder in sorted((ROOT / "tests/saved").glob("version_*")):
        saved = np.load(folder / "predictions.npz")
        Image.fromarray(saved["images"][0]).save(tmp_path / "b.png")
        jcseg("predict", folder, "b.png", "--out", "out")
        assert np.mean(np.asarray(Image.open(tmp_path / "out/b.png")) == saved["joint"][0]) > 0.99
