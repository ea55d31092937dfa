import itertools
import json

import numpy as np
import pytest

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.loading import load_dataset, load_test_split
from jcseg_jax.data.survey import survey
from tests.data import exports
from tests.data.exports import EXPORTS, LABELS, settings_of
from tests.helpers import save

PIXELS = {"background": 1920, "leaf": 180, "stone": 300}


def first_labels(root, kind):
    dataset = load_dataset(DataSettings(root=root, **settings_of(kind)), None, 0)
    return dataset.splits["train"][0].read_labels(LABELS.shape)


@pytest.mark.parametrize("kind", EXPORTS)
def test_every_format_gives_the_same_labels(tmp_path, kind):
    EXPORTS[kind][0](tmp_path)
    settings = DataSettings(root=tmp_path, **settings_of(kind))
    dataset = load_dataset(settings, None, 0)
    survey(dataset)
    assert (dataset.classes, dataset.problems) == (list(PIXELS), [])
    # These two cannot tell the scene's rectangles from boxes.
    assert ["rectangular" in note for note in dataset.notes] == [True] * (kind in ("coco", "yolo"))
    assert [[example.name for example in split] for split in dataset.splits.values()] == [
        ["a.jpg", "b.jpg"],
        ["c.jpg"],
    ]
    np.testing.assert_array_equal(first_labels(tmp_path, kind), LABELS)
    (test,) = load_test_split(settings, None, 0, ["Stone", "leaf", "background"]).splits["test"]
    np.testing.assert_array_equal(test.read_labels(LABELS.shape), 2 - LABELS)


@pytest.mark.parametrize("kind", EXPORTS)
def test_every_format_can_list_only_some_classes(tmp_path, check, kind):
    EXPORTS[kind][0](tmp_path)
    data = settings_of(kind) | {"classes": ["background", "stone"]}
    assert check(data)["pixels"] == {"background": 2100, "stone": 300}
    assert "read as 'background': leaf" in check.err


def test_yolo_backgrounds_boxes_and_odd_lines(tmp_path, check):
    exports.yolo(tmp_path)
    (tmp_path / "labels/train/a.txt").unlink()
    save(
        tmp_path / "labels/train/b.txt", "1 0.5 0.5 0.25 0.5\r\n\r\n0 0.1 0.2 0.3\r\n0 4 4 9 4 9 9"
    )
    assert check(settings_of("yolo"))["pixels"] == {"background": 2140, "leaf": 60, "stone": 200}
    for note in (
        "all is background",
        "a.jpg (no label file)",
        "Some labels are boxes",
        "not pairs",
        "not fractions",
    ):
        assert note in check.err
    save(tmp_path / "labels/train/b.txt", "2 0 0 1 0 1 1")
    assert "b.txt: class 2 has no name" in check(settings_of("yolo"))


def test_yolo_without_a_file_of_names(tmp_path, check):
    exports.yolo(tmp_path)
    (tmp_path / "data.yaml").unlink()
    assert check(settings_of("yolo") | {"classes": list(PIXELS)})["pixels"] == PIXELS
    assert list(check(settings_of("yolo"))["pixels"]) == ["background", "class_0", "class_1"]


def test_cvat_masks_turned_boxes_and_layers(tmp_path):
    exports.cvat(
        tmp_path,
        '<mask label="leaf" rle="1, 3, 2" left="5" top="2" width="3" height="2"/>'
        '<box label="stone" xtl="20" ytl="8" xbr="30" ybr="12" rotation="90" z_order="1"/>'
        '<ellipse label="leaf" cx="25" cy="10" rx="1" ry="2"/>'
        '<polyline label="leaf" points="0,0;9,9"/>',
    )
    expected = np.zeros_like(LABELS)
    expected[2, 6:8], expected[3, 5], expected[5:15, 23:27] = 1, 1, 2
    np.testing.assert_array_equal(first_labels(tmp_path, "cvat"), expected)


def test_xml_in_the_code_page_that_it_declares(tmp_path, check):
    exports.cvat(tmp_path)
    text = (tmp_path / "annotations.xml").read_text().replace("leaf", "blé")
    save(
        tmp_path / "annotations.xml",
        f'<?xml version="1.0" encoding="cp1252"?>{text}'.encode("cp1252"),
    )
    assert check(settings_of("cvat"))["pixels"]["blé"] == 180


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE a [<!ENTITY x "y">]><annotations>&x;</annotations>', "EntitiesForbidden"),
        (
            '<!DOCTYPE a [<!ENTITY x SYSTEM "c.yaml">]><annotations>&x;</annotations>',
            "EntitiesForbidden",
        ),
        ("<a>" * 65 + "</a>" * 65, "nested over 64"),
        ("<annotations><image", "not valid XML"),
        ("<annotations><track/></annotations>", "CVAT for images"),
        ("<annotation/>", "its root is <annotation>"),
    ],
)
def test_xml_that_is_refused(tmp_path, check, text, cause):
    exports.cvat(tmp_path)
    save(tmp_path / "annotations.xml", text)
    assert cause in check(settings_of("cvat"))


def packed(rgba):
    """Long runs are repeats, and all between them is written out."""
    runs = [(value, len([*run])) for value, run in itertools.groupby(rgba.ravel().tolist())]
    bits = f"{rgba.size:032b}{7:05b}{2:04b}{3:04b}{7:04b}{15:04b}"
    for long, group in itertools.groupby(runs, lambda run: run[1] > 4):
        if long:
            bits += "".join(f"111{count - 1:016b}{value:08b}" for value, count in group)
        else:
            words = [f"{value:08b}" for value, count in group for _ in range(count)]
            bits += f"010{len(words) - 1:08b}" + "".join(words)
    return np.packbits([int(bit) for bit in bits]).tolist()


@pytest.mark.parametrize("ink", [(255, 255, 255, 255), (0, 200, 0, 100)])
def test_label_studio_brushes(tmp_path, ink):
    stroke = np.random.default_rng(0).random(LABELS.shape) < 0.4
    stroke[::2] = False
    rle = packed(stroke[..., None] * np.uint8(ink))
    exports.labelstudio(tmp_path, [{"format": "rle", "rle": rle, "brushlabels": ["leaf"]}])
    np.testing.assert_array_equal(first_labels(tmp_path, "labelstudio"), stroke)


def test_label_studio_turns_a_box_about_its_corner(tmp_path):
    box = {"x": 50, "y": 25, "width": 25, "height": 20, "rotation": 90, "rectanglelabels": ["leaf"]}
    oval = {"x": 10, "y": 50, "radiusX": 2.5, "radiusY": 5, "ellipselabels": ["stone"]}
    exports.labelstudio(tmp_path, [box, oval])
    expected = np.zeros_like(LABELS)
    expected[5:15, 16:20], expected[9:11, 3:5] = 1, 2
    np.testing.assert_array_equal(first_labels(tmp_path, "labelstudio"), expected)


def test_label_studio_tasks_of_every_kind(tmp_path, check):
    exports.labelstudio(tmp_path)
    save(tmp_path / "photos/d e.jpg", exports.PHOTO)
    full, _ = json.loads((tmp_path / "train.json").read_text())
    values = [result["value"] for result in full["annotations"][0]["result"]]
    apart = [
        {"id": f"r{number}", "type": kind, "value": value}
        for number, region in enumerate(values)
        for kind, value in (
            ("polygon", {"points": region["points"]}),
            ("labels", {"labels": region["polygonlabels"]}),
        )
    ]
    versions = [{"result": apart, "ground_truth": True}, {"result": []}]
    tasks = [
        {"data": {"photo": "/data/local-files/?d=my/d%20e.jpg"}, "annotations": versions},
        {"data": {"image": "b.jpg"}, "annotations": [{"result": [], "was_cancelled": True}]},
        {"image": "s3://bucket/a.jpg", "label": values},
    ]
    save(tmp_path / "train.json", json.dumps(tasks))
    assert check(settings_of("labelstudio"))["pixels"] == PIXELS
    assert "left out: b.jpg" in check.err and "several annotations" in check.err


@pytest.mark.parametrize("kind", ["coco", "cvat", "labelme", "labelstudio"])
def test_a_photo_without_labels_is_left_out_with_a_note(tmp_path, check, kind):
    EXPORTS[kind][0](tmp_path)
    save(tmp_path / settings_of(kind)["train"]["images"] / "new.jpg", exports.PHOTO)
    assert check(settings_of(kind))["pixels"] == PIXELS
    assert "new.jpg" in check.err
