"""The demo and the quick tests, at both ends of the versions that pyproject.toml allows."""

import subprocess

import numpy as np
import pytest
import tifffile
from PIL import Image

from jcseg_jax.data.demo import scene
from tests.helpers import BACKBONE, ROOT, metrics_of
from tests.installing.conftest import uv

# Old Flax imports Orbax, which only costs time.
NEED_NEW_VERSIONS = "imports_no_training_and_nothing_slow"


@pytest.fixture(params=[("3.11", "lowest-direct"), ("3.13", "highest")], ids=["lowest", "highest"])
def python(request, environment, source):
    version, resolution = request.param
    # uv takes the dependencies of an editable project for direct ones.
    extras = "geo,heic,onnx,video,volumes"
    return environment(version, "--resolution", resolution, "-e", f"{source}[{extras}]")


def test_the_quick_tests_pass(python, source):
    uv("pip", "install", "--python", python, "-e", f"{source}[dev]")  # It upgrades nothing.
    folders = "--ignore", "tests/pytorch", "--ignore", "tests/installing"
    chosen = "-m", "not slow", "-k", f"not ({NEED_NEW_VERSIONS})"
    command = python, "-m", "pytest", "-q", "-n", "2", "--dist", "worksteal", "--tb", "short"
    subprocess.run([*command, *folders, *chosen], check=True, cwd=ROOT)


def test_the_demo_trains_saves_and_loads(python, tmp_path):
    def jcseg(*arguments):
        subprocess.run([python, "-m", "jcseg_jax", *arguments], check=True, cwd=tmp_path)

    # With a weight, so that the regions are saved and loaded too.
    settings = "output=run", "cache=cache", "pixels.region_weight=1", "data.scenes=48"
    named = f"features.backbone={BACKBONE}"
    jcseg("train", "--config", ROOT / "configs/demo.yaml", "--set", named, *settings)
    assert metrics_of(tmp_path / "run")["joint"]["mean_iou"] > 0.7
    image, truth = scene(1, 0)
    tifffile.imwrite(tmp_path / "a.tif", image, compression="lzw")
    jcseg("predict", "run", "a.tif", "--out", "out")
    assert np.mean(np.asarray(Image.open(tmp_path / "out/a.png")) == truth) > 0.9

    for folder in sorted((ROOT / "tests/saved").glob("version_*")):
        saved = np.load(folder / "predictions.npz")
        kind = "rgb" if saved["images"].shape[-1] == 3 else "minisblack"
        tifffile.imwrite(tmp_path / "b.tif", saved["images"][0], photometric=kind, planarconfig=1)
        jcseg("predict", folder, "b.tif", "--out", folder.name)
        written = np.asarray(Image.open(tmp_path / folder.name / "b.png"))
        assert np.mean(written == saved["joint"][0].astype(np.uint8)) > 0.99  # No data is 255.
