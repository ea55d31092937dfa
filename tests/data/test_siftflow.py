import io
import zipfile

import numpy as np
import pytest
import scipy.io
from PIL import Image

from jcseg_jax.cli import main
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.formats import siftflow
from tests.helpers import save


def archive(base, more=()):
    image, labels, result = io.BytesIO(), io.BytesIO(), io.BytesIO()
    Image.new("RGB", (3, 1)).save(image, "jpeg")
    scipy.io.savemat(
        labels, {"S": np.uint16([[0, 1, 2]]), "names": np.array([["sea", "sky"]], object)}
    )
    with zipfile.ZipFile(result, "w") as file:
        file.writestr(f"{base}TestSet1.txt", "scenes\\b.jpg\n")
        for name in "ab":
            file.writestr(f"{base}Images/scenes/{name}.jpg", image.getvalue())
            file.writestr(f"{base}SemanticLabels/scenes/{name}.mat", labels.getvalue())
        for name in more:
            file.writestr(name, "x")
    return result.getvalue()


def assert_whole(root, cache):
    dataset = siftflow.load(DataSettings(root=root), cache)
    (train,), (test,) = dataset.splits.values()
    assert (dataset.classes, train.name, test.name) == (["sea", "sky"], "a.jpg", "b.jpg")
    assert test.read_labels((1, 3)).tolist() == [[-1, 0, 1]]


@pytest.fixture
def served(server, monkeypatch):
    monkeypatch.setattr(siftflow, "ARCHIVE_URL", server.url + "official")
    monkeypatch.setattr(siftflow, "MIRROR_URL", server.url + "mirror")
    return server


def test_a_zip_is_a_root(tmp_path):
    assert_whole(save(tmp_path / "s.zip", archive("SiftFlowDataset/")), tmp_path / "cache")


@pytest.mark.parametrize("official", ["whole", "missing", "cut", "a web page"])
def test_download_falls_back_to_the_mirror(served, tmp_path, official):
    served.files = {"mirror": archive("repo/Data/SiftFlowDataset/", ["repo/src/Main.java"])}
    if official != "missing":
        served.files["official"] = b"<html>" if official == "a web page" else archive("")
    served.cut = {"official"} if official == "cut" else set()
    assert main(["download", "siftflow", str(tmp_path)]) == 0
    attempts = 5 if official == "cut" else 1
    assert served.requests == ["official"] * attempts + ["mirror"] * (official != "whole")
    assert {path.name for path in tmp_path.iterdir()} == {
        "Images",
        "SemanticLabels",
        "TestSet1.txt",
    }
    assert_whole(tmp_path, None)
    assert main(["download", "siftflow", str(tmp_path)]) == 2


def test_an_archive_that_points_outside_is_refused_whole(served, tmp_path, capsys):
    served.files = {"official": archive("", ["Images/../../../outside.txt"])}
    assert main(["download", "siftflow", str(tmp_path / "a" / "b")]) == 2
    assert "points outside" in capsys.readouterr().err
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
