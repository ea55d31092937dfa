import io
import zipfile

import numpy as np
import pytest
import scipy.io
from PIL import Image

from jcseg_jax import InputError
from jcseg_jax.cli import main
from jcseg_jax.data.formats import siftflow
from tests.helpers import save


def labels(values, names=("sea", "sky")):
    file = io.BytesIO()
    scipy.io.savemat(file, {"S": np.uint16(values), "names": np.array([names], object)})
    return file.getvalue()


def archive(changes):
    image, result = io.BytesIO(), io.BytesIO()
    Image.new("RGB", (3, 1)).save(image, "jpeg")
    files = {"TestSet1.txt": "b.jpg"}
    for name in "ab":
        files[f"Images/{name}.jpg"] = image.getvalue()
        files[f"SemanticLabels/{name}.mat"] = labels([[0, 1, 2]])
    with zipfile.ZipFile(result, "w") as file:
        for name, content in (files | changes).items():
            if content is not None:
                file.writestr(name, content)
    return result.getvalue()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Images/a.jpg": "version https"}, r"\(Images.a\.jpg: "),
        ({"Images/b.jpg": None}, "there is no image 'b'"),
        ({"TestSet1.txt": ""}, "TestSet1.txt"),
        ({"SemanticLabels/b.mat": None}, "b.jpg: has no file in SemanticLabels"),
        ({"SemanticLabels/b.mat": labels([[0, 1, 2]])[:150]}, "b.mat: cannot be read"),
        ({"SemanticLabels/b.mat": labels([[0, 1]])}, "b.mat: is 2x1 but its image is 3x1"),
        (
            {"SemanticLabels/b.mat": labels([[0, 1, 3]])},
            "b.mat: has values that belong to no class",
        ),
        ({"SemanticLabels/a.mat": labels([[0, 0, 0]], ())}, "no class names"),
    ],
    ids=range(8),
)
def test_a_sound_zip_with_unsound_content_leaves_nothing(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        siftflow.find_root(save(tmp_path / "s.zip", archive(changes)), tmp_path / "cache")
    assert not list(tmp_path.glob("cache/siftflow/*/*"))


def test_unsound_content_leads_to_the_mirror(server, tmp_path, monkeypatch):
    monkeypatch.setattr(siftflow, "ARCHIVE_URL", server.url + "official")
    monkeypatch.setattr(siftflow, "MIRROR_URL", server.url + "mirror")
    server.files = {"official": archive({"Images/b.jpg": None}), "mirror": archive({})}
    assert main(["download", "siftflow", str(tmp_path / "[v2]")]) == 0
    assert (tmp_path / "[v2]" / "Images" / "b.jpg").exists()


def test_other_counts_than_the_published_get_a_note(tmp_path, caplog):
    siftflow.find_root(save(tmp_path / "s.zip", archive({})), tmp_path / "cache")
    (note,) = caplog.messages
    assert "has 2 images" in note and "SIFT Flow has 2,688 images" in note


@pytest.mark.slow
def test_the_published_counts_get_none(tmp_path, caplog):
    with zipfile.ZipFile(io.BytesIO(archive({}))) as small:
        image = small.read("Images/a.jpg")
    names, mask = ["a", "b", *range(2686)], labels([[0, 1, 2]], [f"c{n}" for n in range(33)])
    files = {"TestSet1.txt": "\n".join(f"{name}.jpg" for name in names[:200])}
    for name in names:
        files |= {f"Images/{name}.jpg": image, f"SemanticLabels/{name}.mat": mask}
    siftflow.find_root(save(tmp_path / "s.zip", archive(files)), tmp_path / "cache")
    assert not caplog.messages
