"""The manual's links, and the commands of the pages that no other test follows."""

import re
import shutil
from collections import ChainMap

import pytest

from jcseg_jax.data.demo import scene
from tests.helpers import ROOT, save
from tests.manual import blocks, follow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere_and_every_file_is_linked():
    linked = set()
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked.add(target := (page.parent / name).resolve() if name else page)
            assert target.exists() and (not anchor or anchor in anchors_of(target)), (page, name)
    assert {path.resolve() for path in (ROOT / "docs").rglob("*.*")} <= linked


def test_the_readmes_lines_of_the_paper_print_what_they_say(capsys):
    (lines,) = (block for _, block in blocks("../README.md") if "import joint" in block)
    exec(lines, {})
    assert f"# {capsys.readouterr().out.strip()}:" in lines


@pytest.mark.slow
def test_training_on_labels_and_correcting_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index in range(3):
        image, labels = scene(0, index)
        save(tmp_path / f"streets/photos/{index}.png", image)
        save(tmp_path / f"streets/masks/{index}.png", labels.clip(0, 2).astype("u1"))
    follow("train.md", tmp_path / "streets")
    assert len(list(tmp_path.glob("predictions/*.png"))) == 3
    shutil.copytree("streets/photos", "more_photos")
    follow("correct.md", None)
    assert (tmp_path / "to_correct/0.png").exists() and (tmp_path / "more_photos/0.json").exists()


@pytest.mark.slow
def test_reproducing_the_paper(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    follow("reproduce.md", tmp_path)
    assert "platt" in capsys.readouterr().out


@pytest.mark.slow
def test_running_experiments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow("experiments.md", None)
    (row,) = (r for r in names["rows"] if r["calibration"] == "joint" and r["pixels.scale"] == 1)
    assert ChainMap(*names["history"])["test/mean_iou"] == row["mean_iou"]
    assert {row["fold"] for row in names["result"].rows} == {0, 1}
