import base64
import json
import shutil

import numpy as np
import pytest

from jcseg_jax import InputError
from tests.helpers import save
from tests.paint.client import DISC, IMAGES, MASKS, Refused, as_training_reads, brush, contents


def imported(client):
    client.until(lambda state: not state["importing"])
    return as_training_reads(client.root)


def test_masks_are_copied_and_test_images_stay_apart(opened, tmp_path):
    folder = tmp_path / "set"
    for index, split in enumerate(["train", "train", "test"]):
        save(folder / split / "images" / f"{index}.png", IMAGES[index])
        save(folder / split / "masks" / f"{index}.png", (MASKS[index] - 1).astype(np.uint8))
    save(folder / "classes.txt", "ground\ndisc\n")
    before, client = contents(folder), opened(folder)
    titles = client.call("open")["titles"]
    assert titles == ["test/images/2.png", "train/images/0.png", "train/images/1.png"]
    np.testing.assert_array_equal(client.edit(2), MASKS[1])
    client.edit(0, brush(1, DISC))
    client.edit(1, "clear")
    save(folder / "train" / "masks" / "later.png", MASKS[3].astype(np.uint8))
    client = opened(folder)
    classes, splits = imported(client)
    assert classes == ["ground", "disc"] and client.call("open")["titles"] == titles
    assert {name: list(own) for name, own in splits.items()} == {
        "train": titles[2:],
        "test": titles[:1],
    }
    assert client.until(lambda state: not state["is_busy"])["learned"] == 1
    assert before.items() <= contents(folder).items()


def test_images_that_have_no_labels_yet_are_shown_beside_those_that_have(opened, folder):
    for index in range(2):
        save(folder / f"{index}_mask.png", (MASKS[index] - 1).astype(np.uint8))
    client = opened()
    assert client.call("open")["titles"] == ["0.png", "1.png", "2.png", "3.png"]
    assert client.until(lambda state: not state["importing"])["labelled"] == [0, 1]


@pytest.mark.parametrize("name", ["jcseg.yaml", "mine.yml"])
def test_the_folders_own_config_says_how_to_read_it(opened, tmp_path, name):
    folder = tmp_path / "set"
    save(folder / "a" / "x.png", IMAGES[0])
    save(folder / "b" / "x.png", (7 * MASKS[0]).astype(np.uint8))
    data = "{classes: {void: 14, Rest: 7}, bands: [2], train: {images: a, labels: b}}"
    save(folder / name, f"output: run\ndata: {data}")
    client = opened(folder)
    assert client.call("open")["titles"] == ["a/x.png"]
    classes, splits = imported(client)
    assert classes == ["void class", "Rest"]
    np.testing.assert_array_equal(splits["train"]["a/x.png"], 2 - MASKS[0])
    assert "bands" in (client.root / "jcseg.yaml").read_text()


def test_an_image_that_only_its_annotation_holds_is_shown_and_trained_on(opened, tmp_path):
    for index in range(2):
        picture = save(tmp_path / "one.png", IMAGES[index]).read_bytes()
        shape = {"label": "disc", "points": [[20, 20], [44, 20], [44, 44], [20, 44]]}
        sheet = {"imagePath": f"{index}.png", "imageData": base64.b64encode(picture).decode()}
        save(tmp_path / "set" / f"{index}.json", json.dumps(sheet | {"shapes": [shape]}))
    client = opened(tmp_path / "set")
    classes, splits = imported(client)
    assert len(splits["train"]) == 2
    assert all(classes[own[30, 30]] == "disc" for own in splits["train"].values())
    assert opened(tmp_path / "set").call("state")["labelled"] == [0, 1]


def test_what_cannot_be_shown_is_named(opened, folder, tmp_path):
    (folder / "outside.png").symlink_to(save(tmp_path / "private.png", IMAGES[0]))
    (folder / "2.png").write_bytes(b"no picture")
    client = opened()
    facts = client.call("open")
    assert facts["titles"] == [f"{index}.png" for index in range(4)]
    assert any("outside.png" in note for note in facts["state"]["notes"])
    with pytest.raises(Refused, match=r"2\.png: cannot be read"):
        client.call("image", image=2)
    assert client.teach(3).any()


def test_a_folder_can_be_moved_and_an_image_removed(opened, folder, tmp_path):
    client = opened()
    shown = [client.teach(index) for index in (0, 1)]
    moved = shutil.copytree(folder, tmp_path / "moved")
    (moved / "0.png").unlink()
    client = opened(moved)
    np.testing.assert_array_equal(client.edit(0), shown[1])
    assert list(as_training_reads(client.root)[1]["train"]) == ["1.png"]


def test_a_later_version_is_refused(opened, folder):
    save(folder / "jcseg-paint" / "painter.json", '{"format_version": 4}')
    with pytest.raises(InputError, match="Upgrade"):
        opened()


def labelme(folder, index, label="disc", corner=20, kind="polygon"):
    points = (corner + 24 * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])).tolist()
    shape = {"label": label, "shape_type": kind, "points": points}
    save(folder / f"{index}.json", json.dumps({"imagePath": f"{index}.png", "shapes": [shape]}))


def test_a_box_opens_unlabelled(opened, folder):
    labelme(folder, 0)
    labelme(folder, 1, kind="rectangle")
    classes, splits = imported(opened())
    outlined, boxed = splits["train"]["0.png"], splits["train"]["1.png"]
    np.testing.assert_array_equal(boxed, np.where(outlined == classes.index("disc"), -1, outlined))


@pytest.mark.parametrize("whole", [1, 3])
@pytest.mark.slow
def test_a_broken_file_costs_only_its_own_labels_until_it_is_repaired(opened, folder, whole):
    for index in range(whole):
        labelme(folder, index)
    save(folder / "3.json", (folder / "0.json").read_text()[:60])
    for _ in range(2):
        state = opened().until(lambda state: not state["importing"])
        assert state["labelled"] == [*range(whole)] and "3.json" in " ".join(state["notes"])
    labelme(folder, 3)
    state = opened().until(lambda state: not state["importing"])
    assert state["labelled"] == [*range(whole), 3] and "3.json" not in " ".join(state["notes"])


def test_labels_that_come_later_arrive_and_leave_what_was_painted(opened, folder):
    opened().edit(0, brush(2, [(30, 30)]))
    for index in range(3):
        labelme(folder, index)
    client = opened()
    disc = client.classes()["disc"]
    assert client.edit(0)[[30, 22], 30].tolist() == [2, disc]
    client.edit(1, brush(2, [(100, 100)]), brush(0, [(75, 75)]))
    client.edit(2, "clear")
    imported(client)
    client.call("change_class", value=disc, name="renamed")
    for index in range(2):
        labelme(folder, index, corner=70)
    labelme(folder, 3, "another")
    client = opened()
    assert list(client.classes()) == ["background", "object", "renamed", "another"]
    assert client.edit(0).diagonal()[[22, 30, 80]].tolist() == [1, 2, disc]
    assert client.edit(1).diagonal()[[30, 75, 80, 100]].tolist() == [1, 0, disc, 2]
    assert not client.edit(2).any() and client.edit(3)[30, 30] == client.classes()["another"]
    imported(client)
    assert not opened().painter.workspace.importer.waiting
