import errno
import io
import zlib

import numpy as np
import pytest
from PIL import Image

from jcseg_jax import InputError
from jcseg_jax.paint.masks import UNDO_STEPS
from tests.helpers import save
from tests.paint.client import (
    DISC,
    GROUND,
    IMAGES,
    Client,
    Refused,
    as_training_reads,
    brush,
    contents,
    mask_of,
)


def test_each_edit_is_saved_as_a_mask_that_training_reads(opened, folder):
    before, client = contents(folder), opened()
    square = {"kind": "polygon", "value": 2, "points": [(10, 20), (50, 20), (50, 40), (10, 40)]}
    shown = client.edit(1, square, brush(1, GROUND), brush(0, [(30, 0), (30, 128)], 4))
    expected = np.zeros((128, 128), np.uint8)
    expected[20:40, 10:28] = expected[20:40, 32:50] = 2
    np.testing.assert_array_equal(shown[:, :60], expected[:, :60])
    assert shown[15, 95] == 1
    np.testing.assert_array_equal(mask_of(client.root, "1.png"), shown)
    classes, splits = as_training_reads(client.root)
    assert classes == ["background", "object"] and list(splits) == ["train"]
    assert list(splits["train"]) == ["1.png"]
    np.testing.assert_array_equal(splits["train"]["1.png"] + 1, shown)
    assert contents(folder) == before
    np.testing.assert_array_equal(opened().edit(1), shown)


def test_undo_and_redo_walk_a_bounded_history(opened):
    client = opened()
    first, second = client.edit(0, brush(1, GROUND)), client.edit(0, brush(2, DISC))
    assert not client.edit(0, "clear").any() and client.result["state"]["labelled"] == []
    np.testing.assert_array_equal(client.edit(0, "undo"), second)
    np.testing.assert_array_equal(client.edit(0, "undo"), first)
    np.testing.assert_array_equal(mask_of(client.root, "0.png"), first)
    np.testing.assert_array_equal(client.edit(0, "redo"), second)
    dots = [brush(1, [(at, 64)], 1) for at in range(UNDO_STEPS + 5)]
    client.edit(1, *dots)
    assert client.edit(1, *["undo"] * len(dots)).sum() == 5 and not client.result["can_undo"]


def test_an_edit_that_is_sent_again_is_applied_once(opened):
    client = opened()
    first = client.edit(0, brush(1, GROUND))
    client.edit(0, brush(2, DISC))
    for _ in range(2):
        np.testing.assert_array_equal(client.edit(0, {"kind": "undo", "id": "same"}), first)


@pytest.mark.parametrize("name", ["0.png", "painter.json", "train.txt"])
def test_a_full_disk_is_told_and_loses_nothing(opened, on_write, name):
    client, is_full = opened(), True
    saved = client.teach(1)

    def refuse(_, path):
        if is_full and path.name == name:
            raise OSError(errno.ENOSPC, "No space left on device")

    on_write(refuse)
    edit = brush(2, DISC) | {"id": "waiting"}
    with pytest.raises(Refused, match=rf"disk: .*{name}: No space"):
        client.edit(0, edit)
    np.testing.assert_array_equal(mask_of(client.root, "1.png"), saved)
    is_full = False
    shown = client.edit(0, edit)
    np.testing.assert_array_equal(as_training_reads(client.root)[1]["train"]["0.png"] + 1, shown)
    assert shown.any()


def test_a_mask_that_another_program_changed_is_read_and_a_bad_one_is_left(opened):
    client = opened()
    client.teach()
    path = save(client.root / "masks" / "0.png", np.eye(128, dtype=np.uint8) * 2)
    assert client.edit(0, brush(1, GROUND))[100, 100] == 2
    for bad, cause in ((np.ones((4, 4), np.uint8), "size"), (np.full((128, 128), 9, "u1"), "9")):
        content = save(path, bad).read_bytes()
        with pytest.raises(Refused, match=rf"0\.png: .*{cause}.*left as it is"):
            client.edit(0, brush(1, GROUND))
        assert path.read_bytes() == content


def test_classes_are_renamed_recoloured_deleted_and_restored(opened):
    client, odd = opened(), '<b>"7", [x]: #y'
    client.call("add_class", name=odd)
    shown = client.edit(0, brush(1, GROUND), brush(2, DISC), brush(3, [(64, 100)]))
    client.call("change_class", value=1, name="labels", colour="#010203")
    client.call("change_class", value=2, deleted=True)
    client = opened()
    assert client.call("state")["classes"][0]["colour"] == "#010203"
    classes, splits = as_training_reads(client.root)
    assert classes == ["labels", odd]
    np.testing.assert_array_equal(splits["train"]["0.png"], np.array([-1, 0, -1, 1])[shown])
    client.call("add_class", name="object")
    client.call("change_class", value=2, deleted=False)
    assert client.classes() == {"labels": 1, "object 2": 2, odd: 3, "object": 4}
    np.testing.assert_array_equal(as_training_reads(client.root)[1]["train"]["0.png"] + 1, shown)


@pytest.mark.parametrize("name", ["", " ", "x" * 81, "Object", "void", "a\0b", "\ud800"])
def test_a_name_that_training_would_misread_is_refused(opened, name):
    client = opened()
    with pytest.raises(Refused, match="refused"):
        client.call("change_class", value=1, name=name)
    assert client.classes() == {"background": 1, "object": 2}


def test_odd_file_names_keep_their_own_masks(opened, tmp_path):
    names = ["a.png", "a.jpg", "#b c.png", "é,1;2.png", "sub/a.png", "a.jpg copy.png", "'q'.png"]
    for name in names:
        save(tmp_path / "odd" / name, IMAGES[0])
    client = opened(tmp_path / "odd")
    titles = client.call("open")["titles"]
    shown = {
        t: client.edit(i, brush(1, [(9 * i, 9)]), brush(2, DISC)) for i, t in enumerate(titles)
    }
    read = as_training_reads(client.root)[1]["train"]
    assert set(read) == set(names)
    for name, labels in read.items():
        np.testing.assert_array_equal(labels + 1, shown[name])


def test_a_config_that_was_changed_stays_and_still_sees_new_strokes(opened):
    client = opened()
    client.teach(0)
    text = (client.root / "jcseg.yaml").read_text() + "seed: 3\n"
    (client.root / "jcseg.yaml").write_text(text)
    opened(overrides=["seed=5"]).teach(2)
    assert (client.root / "jcseg.yaml").read_text() == text
    assert list(as_training_reads(client.root)[1]["train"]) == ["0.png", "2.png"]


def test_a_region_is_painted_as_it_is_shown(opened):
    client, window = opened(), {"top": 3, "left": 5, "rows": 63, "columns": 62, "step": 2}
    parents = client.call("regions", image=0, window=window)["parents"]
    cells = np.frombuffer(zlib.decompress(client.buffers[0]), "<u2").reshape(63, 62)
    assert len(parents) == 2 * cells.max() + 1
    inside = cells == cells[-1, -1]
    runs = np.diff([0, *np.flatnonzero(np.diff(inside.ravel(), prepend=False)), inside.size])
    shown = client.edit(0, {"kind": "region", "value": 1, "window": window, "runs": runs.tolist()})
    np.testing.assert_array_equal(shown[3:, 5:], inside.repeat(2, 0).repeat(2, 1)[:125, :123])
    assert not shown[:3].any() and not shown[:, :5].any()


def test_a_large_image_comes_in_windows(opened, tmp_path):
    pixels = np.random.default_rng(0).integers(0, 4096, (1700, 1500), np.uint16)
    client = opened(save(tmp_path / "large" / "deep.tif", pixels).parent)
    assert client.call("image", image=0)["window"]["step"] == 2
    window = {"top": 1650, "left": 1400, "rows": 50, "columns": 100, "step": 1}
    client.call("photo", image=0, window=window)
    grey = np.array(Image.open(io.BytesIO(client.buffers[0])))[..., 0]
    assert np.corrcoef(grey.ravel(), pixels[1650:, 1400:].ravel())[0, 1] > 0.999
    assert client.edit(0, brush(1, [(0, 1698.5), (1500, 1698.5)], 1))[-1].all()


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("close", {}),
        ("image", {"image": 4}),
        ("image", {"image": -1}),
        ("image", {"image": "../0"}),
        ("image", {"image": 0, "path": "x"}),
        ("photo", {"image": 0, "window": dict(top=0, left=0, rows=129, columns=1, step=1)}),
        ("edit", {"image": 0, "windows": [], "edits": [{"id": "a", "kind": "burn"}]}),
        ("edit", {"image": 0, "windows": [], "edits": [{"id": "a"} | brush(1, [(np.nan, 0)])]}),
        ("change_class", {"value": 9, "name": "x"}),
        ("change_class", {"value": 1, "colour": "red"}),
        ("change_class", {"value": 1, "offset": 1e9}),
        ("choose_model", {"source": "trained"}),
        ("start_job", {"kind": "measure", "pixel_size": "wide"}),
    ],
)
def test_a_malformed_request_is_refused(opened, method, arguments):
    client = opened()
    with pytest.raises(Refused, match=r"^refused"):
        client.call(method, **arguments)


def test_one_impossible_edit_does_not_take_the_others_with_it(opened):
    client, line = opened(), {"kind": "polygon", "value": 1, "points": GROUND}
    shown = client.edit(0, line, brush(7, DISC), brush(1, [(0, 0), (1e8, 0)]), brush(2, DISC))
    assert set(shown.flat) == {0, 2} and len(client.result["refusals"]) == 3


def test_bad_places_and_settings_are_refused(opened, folder, tmp_path):
    (tmp_path / "empty").mkdir()
    save(tmp_path / "theirs" / "jcseg.yaml", "output: mine")
    for cause, options in {
        "not a folder": {"folder": folder / "0.png"},
        "holds no images": {"folder": tmp_path / "empty"},
        "has files": {"out": tmp_path / "theirs"},
        "holds the images": {"out": folder},
        "no trained model": {"model": tmp_path},
        "set by the painter": {"overrides": ["data.holdout=0.5"]},
        "is not a setting": {"overrides": ["recipy=fast"]},
    }.items():
        with pytest.raises(InputError, match=cause):
            Client.on(**{"folder": folder} | options)
    assert not [*tmp_path.rglob("jcseg-paint")]
    opened()
    with pytest.raises(InputError, match="another painter"):
        Client.on(folder)
