"""Folders with symbolic links in them."""

import sys
from pathlib import Path

import numpy as np
import pytest

from jcseg_jax.cli import main
from jcseg_jax.data.files import IMAGE_TYPES, find_files
from jcseg_jax.data.inputs import find_images
from tests.helpers import save

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege")
DATA = {"classes": ["background", "leaf"], "train": {"images": "images", "labels": "masks"}}
# The files, the links with their targets, and what is found in the folder `in`.
TREES = {
    "siblings": ("in/a/1 in/b/2", "in/a/b>in/b in/b/a>in/a", "a/1 b/2"),
    "a cycle outside": ("in/1 far/2", "in/far>far far/in>in", "1 far/2"),
    "a real name wins": ("in/z/1", "in/latest>in/z", "z/1"),
    "two links to one folder": ("far/1", "in/a>far in/b>far", "a/1"),
    "a link into a linked folder": ("far/sub/1 far/2", "in/a>far/sub in/b>far", "a/1 b/2"),
    "its own folder and parents": ("in/a/1 masks/1", "in/a/here>in/a in/up>. in/a/up>in", "a/1"),
    "a parent, from elsewhere": ("x/far/1 masks/1", "in/far>x/far x/far/up>.", "far/1"),
    "a linked start": ("x/far/1 masks/1", "in>x/far x/far/up>.", "1"),
    "loops": ("in/1", "in/self>in/self in/p>in/q in/q>in/p in/gone>nowhere", "1"),
    "a hidden store": ("in/.store/1", "in/data>in/.store", "data/1"),
    "linked files": ("in/1", "in/2.png>in/1.png in/3.png>in/1.png", "1 2 3"),
}


def link(root, links):
    for name, target in (one.split(">") for one in links.split()):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).symlink_to(root / target)


def write_pairs(root):
    for number in range(1, 7):
        photo = np.random.default_rng(number).integers(256, size=(8, 8, 3), dtype=np.uint8)
        save(root / "images" / f"{number}.png", photo)
        save(root / "masks" / f"{number}.png", np.uint8(np.arange(64).reshape(8, 8) < 8 * number))


@pytest.mark.parametrize("tree", TREES)
def test_each_real_folder_is_walked_once(tmp_path, tree):
    files, links, expected = TREES[tree]
    for name in files.split():
        save(tmp_path / f"{name}.png", "")
    link(tmp_path, links)
    found = find_files(tmp_path / "in", IMAGE_TYPES)
    assert found == [tmp_path / "in" / f"{name}.png" for name in expected.split()]


def test_images_and_masks_that_link_to_each_other(tmp_path, check, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pairs(tmp_path)
    plain = check(DATA)
    link(tmp_path, "images/m>masks masks/i>images images/self>images/self images/usb>nowhere")
    assert check(DATA) == plain and plain["pixels"]["leaf"] == 8 * 21
    assert "leads nowhere" in check.err and "usb" in check.err
    assert main(["init", str(tmp_path)]) == 0


@pytest.mark.parametrize("target", ["nowhere.png", "images/1.png"])
def test_a_broken_link_with_an_images_name_is_named(tmp_path, check, target):
    write_pairs(tmp_path)
    broken = tmp_path / "images" / "1.png"
    broken.unlink()
    link(tmp_path, f"images/1.png>{target}")
    assert str(broken) in check(DATA)
    files, failures = find_images([broken.parent], tmp_path / "images" / "out")
    assert len(files) == 5 and [Path(text.split(": ")[0]) for text in failures] == [broken]


def test_inputs_that_link_to_each_other_are_predicted_once(tmp_path):
    for name in ("a/1.png", "b/2.png"):
        save(tmp_path / name, "")
    link(tmp_path, "a/b>b b/a>a loop>loop")
    files, failures = find_images(
        [tmp_path / name for name in ("a", "b", "loop")], tmp_path / "loop"
    )
    assert [path.name for path in files] == ["1.png", "2.png"] and len(failures) == 1


def test_a_run_without_a_report_holds_no_data(tmp_path):
    for name in ("run/metrics.json", "run/model/manifest.json", "run/1.png", "own/metrics.json"):
        save(tmp_path / name, "")
    photo = save(tmp_path / "own" / "1.png", "")
    assert find_files(tmp_path, IMAGE_TYPES) == [photo]
