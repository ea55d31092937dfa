"""Masks stay on their images, whatever happens to the files."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from jcseg_jax import InputError
from jcseg_jax.config.files import load_config
from jcseg_jax.data import tracking
from jcseg_jax.data.loading import list_dataset
from tests.helpers import ROOT, save
from tests.paint.client import (
    DISC,
    GROUND,
    IMAGES,
    Refused,
    as_training_reads,
    brush,
    mask_of,
    numbers_of,
)


def swap(folder, one, other):
    for old, new in ((one, "between"), (other, one), ("between", other)):
        (folder / old).rename(folder / new)


def assert_trained_on(root, expected):
    read = as_training_reads(root)[1]["train"]
    assert read.keys() == expected.keys()
    for name, mask in expected.items():
        np.testing.assert_array_equal(read[name] + 1, mask)


def paint_two(client):
    return client.teach(0), client.edit(1, brush(1, DISC), brush(2, GROUND))


def test_renumbered_and_moved_photos_keep_their_masks(opened, folder):
    client = opened()
    first, second = paint_two(client)
    swap(folder, "0.png", "1.png")
    with pytest.raises(Refused, match=r"0\.png: has been changed or replaced"):
        client.call("image", image=0)
    assert_trained_on(client.root, {"1.png": first, "0.png": second})
    client = opened()
    np.testing.assert_array_equal(client.edit(0), second)
    np.testing.assert_array_equal(mask_of(client.root, "1.png"), first)
    (folder / "sub").mkdir()
    (folder / "1.png").rename(folder / "sub" / "far.png")
    (folder / "2.png").rename(folder / "1.png")
    assert_trained_on(client.root, {"sub/far.png": first, "0.png": second})
    client = opened()
    state = client.call("state")
    assert (state["labelled"], state["changed"], state["notes"]) == ([0, 3], [], [])
    assert_trained_on(client.root, {"sub/far.png": first, "0.png": second})
    assert client.edit(3, "undo")[32, 32] == 0


@pytest.mark.parametrize("moves", range(4))
@pytest.mark.slow
def test_a_kill_while_masks_follow_loses_none(opened, folder, monkeypatch, moves):
    first, second = paint_two(opened())
    swap(folder, "0.png", "1.png")
    replace, allowed = Path.replace, iter(range(moves))

    def failing(source, target):
        if source.suffix == ".png" and next(allowed, None) is None:
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", failing)
        opened()
    assert_trained_on(opened().root, {"1.png": first, "0.png": second})


def test_a_mask_waits_for_an_image_that_is_away(opened, folder, tmp_path):
    painted = opened().teach(0)
    (folder / "0.png").rename(tmp_path / "away.png")
    state = opened().call("state")
    assert state["labelled"] == [] and "0.png" in state["notes"][0]
    (tmp_path / "away.png").rename(folder / "back.png")
    assert_trained_on(opened().root, {"back.png": painted})


def test_a_changed_image_is_asked_about(opened, folder):
    client = opened()
    masks, original = [client.teach(i) for i in range(3)], (folder / "1.png").read_bytes()
    for index, image in enumerate([IMAGES[0] // 2, IMAGES[1][::-1], IMAGES[2][:64]]):
        save(folder / f"{index}.png", image)
    problems = list_dataset(load_config(client.root / "jcseg.yaml").data, client.root).problems
    assert sum("was changed or removed since it was painted" in one for one in problems) == 3
    client = opened()
    state = client.call("state")
    assert (state["changed"], state["labelled"]) == ([0, 1, 2], [])
    np.testing.assert_array_equal(client.edit(0), masks[0])
    with pytest.raises(Refused, match="has changed"):
        client.teach(0)
    with pytest.raises(Refused, match="another size"):
        client.call("settle_change", image=2, keep=True)
    client.call("settle_change", image=0, keep=True)
    client.call("settle_change", image=1, keep=False)
    assert not client.edit(1).any()
    assert_trained_on(client.root, {"0.png": masks[0]})
    assert opened().call("state")["changed"] == [2]
    (folder / "1.png").write_bytes(original)
    assert_trained_on(opened().root, {"0.png": masks[0], "1.png": masks[1]})


def test_a_stack_keeps_its_slices_under_a_new_name_and_wrong_settings(opened, tmp_path):
    (folder := tmp_path / "stacks").mkdir()
    slices = np.stack(IMAGES)[..., 0]
    tifffile.imwrite(folder / "a.tif", slices, imagej=True, metadata={"axes": "ZYX"})
    painted = opened(folder).teach(2)
    (folder / "a.tif").rename(folder / "b.tif")
    assert_trained_on(folder / "jcseg-paint", {"b.tif/slice 0003.tif": painted})
    with pytest.raises(InputError, match="painted as slices"):
        opened(folder, overrides=["data.bands=[1]"])
    np.testing.assert_array_equal(opened(folder).edit(2), painted)


@pytest.mark.slow
def test_a_wrong_setting_is_not_remembered_and_any_can_be_forgotten(opened):
    def settings(*overrides):
        client = opened(overrides=overrides)
        config = load_config(client.root / "jcseg.yaml")
        return config.data.bands, config.seed, client.call("state")["notes"]

    assert settings("recipe=fast", "seed=3", "data.bands=[2]")[1:] == (3, [])
    for wrong in ("data.bands=[7]", "features.weights=nowhere.safetensors"):
        with pytest.raises(InputError, match=wrong.partition("=")[0]):
            settings(wrong)
    bands, seed, notes = settings("seed=null")
    assert (list(bands), seed) == ([2], 0) and "data.bands=[2]" in notes[0]
    assert not settings("data.bands=null")[0]


@pytest.mark.slow
def test_opening_reads_only_painted_files_that_were_touched(opened, folder, monkeypatch):
    for index in (1, 10, 2):
        os.link(folder / "3.png", folder / f"img{index}.png")
    client, hashed, whole = opened(), tracking._hashed, []
    assert client.call("open")["titles"][4:] == ["img1.png", "img2.png", "img10.png"]
    paint_two(client)
    (folder / "1.png").rename(folder / "new.png")
    monkeypatch.setattr(tracking, "_hashed", lambda *it: whole.append(it[0].name) or hashed(*it))
    assert opened().call("state")["labelled"] == [0, 6]
    assert set(whole) == {"new.png"}


def test_files_that_differ_in_one_byte_are_told_apart(tmp_path):
    files = {name: save(tmp_path / name, "x" * 50_000 + name) for name in "abc"}
    known = [(name, tracking.Checksums().of(files[name])) for name in "ab"]
    swap(tmp_path, "a", "c")
    assert list(tracking.Checksums().locate(known, files).values()) == ["b", "c"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_saved_folder_opens_whole_and_then_follows_its_images(opened, folder, version):
    saved = ROOT / "tests" / "saved" / f"painter_{version}"
    root = shutil.copytree(saved, folder / "jcseg-paint", ignore=shutil.ignore_patterns("photos"))
    for photo in saved.glob("photos/*"):
        shutil.copy(photo, folder)
    client = opened(overrides=())
    state = client.call("state")
    assert [(c["name"], c["colour"], c["offset"], c["background"]) for c in state["classes"]] == [
        ("ground", "#010203", 0, True),
        ("object", "#3cb44b", 1.5, False),
    ]
    assert (state["labelled"], state["accepted"]) == ([0, 2], [2])
    assert client.edit(0)[32, 32] == 2
    client.call("change_class", value=3, deleted=False)
    assert "recipe: fast" in (root / "jcseg.yaml").read_text()
    if version > 1:
        assert client.edit(0, "undo")[100, 64] == 0 and client.edit(0, "redo")[100, 64] == 3
    if version > 2:
        client.edit(0)
        assert (client.result["objects"], state["answers"]) == (2, 1)
        assert not client.edit(0, "undo", "undo")[90, 110] and client.result["objects"] == 1
        client.edit(0, "redo", "redo")
    swap(folder, "0.png", "2.png")
    masks = {"2.png": mask_of(saved, "0.png"), "0.png": mask_of(saved, "2.png")}
    assert_trained_on(opened().root, masks)
    np.testing.assert_array_equal(numbers_of(root, "2.png"), numbers_of(saved, "0.png"))
    assert json.loads((root / "painter.json").read_text())["format_version"] == 3
