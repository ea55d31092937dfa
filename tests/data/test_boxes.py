"""Boxes as each tool writes them: how they are found and read, before any is outlined."""

import json
import math

import numpy as np
import pytest
import yaml

from jcseg_jax.cli import main
from jcseg_jax.config.data import VOID, DataSettings
from jcseg_jax.data.loading import list_dataset
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.boxes import Layer, are_boxes, paint, repeats
from tests.data import exports
from tests.data.exports import BOXES, HEIGHT, LABELS, NAMES, WIDTH, photos, settings_of
from tests.helpers import save

SIDES = np.array([WIDTH, HEIGHT] * 2)


def voc_object(label, ends, more=""):
    names = "xmin", "ymin", "xmax", "ymax"
    box = "".join(f"<{name}>{end}</{name}>" for name, end in zip(names, ends, strict=True))
    return f"<object><name>{label}</name>{more}<bndbox>{box}</bndbox></object>"


def voc_file(objects=None, shift=(1, 1, 0, 0), source="Unknown"):
    objects = objects or "".join(voc_object(k, np.add(ends, shift)) for k, ends in BOXES.items())
    return (
        f"<annotation><filename>old.jpg</filename><source><database>{source}</database></source>"
        f"<size><width>{WIDTH}</width><height>{HEIGHT}</height></size>{objects}</annotation>"
    )


def devkit(root):
    for split, name in photos(root, "VOC2007/JPEGImages/{name}.jpg"):
        save(root / f"VOC2007/Annotations/{name}.xml", voc_file())
        save(root / f"VOC2007/ImageSets/Main/{split}.txt", "\n".join(NAMES[split]))
    save(root / "VOC2007/ImageSets/Layout/train.txt", "a")
    save(root / "VOC2007/ImageSets/Main/leaf_train.txt", "a  1\nb -1")
    save(root / "VOC2007/ImageSets/Main/trainval.txt", "a\nb\nc")


def roboflow_voc(root):
    for split, name in photos(root, "{split}/{name}.jpg"):
        save(root / f"{split}/{name}.xml", voc_file(shift=1, source="roboflow.com"))


def cvat_voc(root):
    for split, name in photos(root, "JPEGImages/{name}.jpg"):
        save(root / f"Annotations/{name}.xml", voc_file(shift=0.0))
        save(root / f"ImageSets/Main/{split.title()}.txt", "\n".join(NAMES[split]))


def coco(root, change=lambda entry: [entry]):
    exports.coco(root)
    for path in root.glob("annotations/*.json"):
        content, annotations = json.loads(path.read_text()), []
        for entry in content["annotations"]:
            left, top, right, bottom = BOXES[entry["category_id"]]
            box = {"bbox": [left, top, right - left, bottom - top], "segmentation": []}
            annotations += change(entry | box)
        save(path, json.dumps(content | {"annotations": annotations}))


def yolo(root):
    exports.yolo(root)
    ends = (np.array([*BOXES.values()]) / SIDES).reshape(-1, 2, 2)
    rows = np.c_[ends.mean(axis=1), np.ptp(ends, axis=1)]
    for path in root.glob("labels/*/*.txt"):
        save(path, "\n".join(f"{at} {' '.join(map(str, row))}" for at, row in enumerate(rows)))


def labelme(root):
    shapes = [
        {"label": k, "shape_type": "rectangle", "points": exports.corners(k, 1)[[2, 0]].tolist()}
        for k in BOXES
    ]
    for split, name in photos(root, "{split}/{name}.jpg"):
        save(root / f"{split}/{name}.json", json.dumps({"shapes": shapes}))


def cvat(root):
    box = '<box label="{}" xtl="{}" ytl="{}" xbr="{}" ybr="{}"/>'
    exports.cvat(root, "".join(box.format(label, *ends) for label, ends in BOXES.items()))


def labelstudio(root):
    ends = {label: 100 * np.array(ends) / SIDES for label, ends in BOXES.items()}
    values = [
        {"x": x, "y": y, "width": right - x, "height": bottom - y, "rectanglelabels": [label]}
        for label, (x, y, right, bottom) in ends.items()
    ]
    exports.labelstudio(root, values)


def initialised(root):
    assert main(["init", str(root)]) == 0
    return yaml.safe_load((root / "jcseg.yaml").read_text())["data"]


def first_example(root, data):
    return list_dataset(DataSettings(**data | {"root": root}), root).splits["train"][0]


def boxes_of(example):
    layers = example.read_layers(LABELS.shape) if example.read_layers else ()
    return sorted((layer.label, layer.spans.area) for layer in layers if layer.is_box)


WRITERS = [devkit, roboflow_voc, cvat_voc, coco, yolo, labelme, cvat, labelstudio]


@pytest.mark.parametrize("write", [*WRITERS, exports.coco, exports.yolo])
def test_init_finds_boxes_without_sam(tmp_path, capsys, write):
    write(tmp_path)
    example = first_example(tmp_path, initialised(tmp_path))
    out, err = capsys.readouterr()
    assert "2 train and 1 test images and 3 classes" in out and "guess" not in out
    assert "turns each into an outline" in err
    np.testing.assert_array_equal(example.read_labels(LABELS.shape), LABELS)
    assert boxes_of(example) == [(1, 60), (2, 100)]


@pytest.mark.parametrize("unmasked", [[], ["train/masks/b.png"]])
@pytest.mark.parametrize(("write", "images"), [(coco, "images/{}2017"), (labelme, "{}")])
def test_init_prefers_masks_to_boxes(tmp_path, capsys, write, images, unmasked):
    write(tmp_path)
    save(tmp_path / "classes.txt", "background\nleaf\nstone")
    for split, names in NAMES.items():
        for mask in {f"{split}/masks/{name}.png" for name in names} - set(unmasked):
            save(tmp_path / mask, LABELS)
    data = initialised(tmp_path)
    assert (data["format"], data["train"]["images"]) == ("folder", images.format("train"))
    assert ("NOT used: They are only boxes" in capsys.readouterr().out) == bool(unmasked)


def test_init_joins_masks_with_the_boxes_of_other_images(tmp_path):
    exports.folder(tmp_path)
    save(tmp_path / "more/d.jpg", exports.photo("d"))
    save(tmp_path / "more/d.xml", voc_file())
    settings = DataSettings(**initialised(tmp_path), root=tmp_path)
    examples = list_dataset(settings, tmp_path).splits["train"]
    assert [len(boxes_of(example)) for example in examples] == [0, 0, 2]


def test_boxes_may_be_areas(tmp_path):
    labelme(tmp_path)
    assert not boxes_of(first_example(tmp_path, settings_of("labelme") | {"fill_boxes": True}))


def test_the_box_of_a_class_that_is_not_listed_is_dropped(tmp_path):
    coco(tmp_path)
    data = settings_of("coco") | {"classes": ["background", "stone"]}
    assert boxes_of(first_example(tmp_path, data)) == [(1, 100)]


def test_joined_folders_renumber_their_boxes(tmp_path):
    roboflow_voc(tmp_path)
    save(tmp_path / "train/a.xml", voc_file(voc_object("stone", (1, 1, 4, 4))))
    (tmp_path / "train/b.xml").unlink()
    data = {"format": "vocxml", "train": [{"images": "valid"}, {"images": "train"}]}
    example = list_dataset(DataSettings(**data, root=tmp_path), tmp_path).splits["train"][1]
    assert boxes_of(example) == [(2, 16)]


TURNED = "<attributes><attribute><name>rotation</name><value>90.0</value></attribute></attributes>"
ROBNDBOX = f"<cx>25</cx><cy>10</cy><w>10</w><h>4</h><angle>{math.pi / 2}</angle>"
POLYGON = "".join(
    f"<x{n}>{x}</x{n}><y{n}>{y}</y{n}>"
    for n, (x, y) in enumerate([(23, 5), (27, 5), (27, 15), (23, 15)], 1)
)
HAND = voc_object("hand", (1, 1, 3, 3)).replace("object", "part")


@pytest.mark.parametrize(
    ("element", "label", "boxes"),
    [
        (voc_object("leaf", (24, 6, 27, 15), HAND), 1, 1),
        (voc_object("leaf", (27, 15, 24, 6), "<difficult>Unspecified</difficult>"), 1, 1),
        (voc_object("leaf", (24, 6, 27, 15), "<difficult>1</difficult>"), VOID, 0),
        (voc_object("leaf", (20.0, 8.0, 30.0, 12.0), TURNED), 1, 1),
        (f"<object><name>leaf</name><robndbox>{ROBNDBOX}</robndbox></object>", 1, 1),
        (voc_object("leaf", (1, 1, 40, 20), f"<polygon>{POLYGON}</polygon>"), 1, 0),
    ],
)
def test_voc_objects(tmp_path, element, label, boxes):
    roboflow_voc(tmp_path)
    save(tmp_path / "train/a.xml", voc_file(element))
    example = first_example(tmp_path, {"format": "vocxml", "train": {"images": "train"}})
    expected = np.zeros(LABELS.shape, int)
    expected[5:15, 23:27] = label
    np.testing.assert_array_equal(example.read_labels(LABELS.shape), expected)
    assert len(boxes_of(example)) == boxes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<annotation><object>", "a.xml: is not valid XML"),
        (voc_file("<object><name>leaf</name></object>"), "its <bndbox> has no <xmin>"),
        (voc_file(voc_object("leaf", (50, 30, 60, 40))), "it covers no pixel"),
        (voc_file().replace(">40</w", ">20</w").replace(">20</h", ">40</h"), "EXIF"),
        (voc_file(" "), "With no shapes, all is background"),
    ],
)
def test_odd_voc_files_are_named(tmp_path, check, text, message):
    roboflow_voc(tmp_path)
    save(tmp_path / "train/a.xml", text)
    check({"format": "vocxml", "train": {"images": "train"}, "test": {"images": "valid"}})
    assert message in check.err


def test_the_format_for_vocs_masks_points_to_that_for_its_boxes(tmp_path, check):
    cvat_voc(tmp_path)
    assert "looks like the format 'vocxml'" in check({"format": "voc", "root": "."})


@pytest.mark.parametrize(
    ("fields", "place", "label"),
    [
        ({"bbox": [20, 8, 10, 4], "attributes": {"rotation": 90}}, np.s_[5:15, 23:27], 2),
        ({"bbox": ["35", "-3", "20", "8"], "segmentation": [[]]}, np.s_[:5, 35:], 2),
        ({"iscrowd": 1}, np.s_[5:15, 20:30], VOID),
        ({"ignore": True}, np.s_[5:15, 20:30], VOID),
    ],
)
def test_coco_boxes(tmp_path, fields, place, label):
    coco(tmp_path, lambda entry: [entry | fields] * (entry["category_id"] == "stone"))
    example, expected = first_example(tmp_path, settings_of("coco")), np.zeros(LABELS.shape, int)
    expected[place] = label
    np.testing.assert_array_equal(example.read_labels(LABELS.shape), expected)
    assert len(boxes_of(example)) == (label != VOID)


def test_notes_name_each_skipped_box(tmp_path, check):
    odd = {900: [5, 5, 0, 0], 901: [1, 2], 902: [300, 300, 9, 9], 903: [2, 2, 9, 9]}
    odd |= {904: odd[903]}
    coco(tmp_path, lambda e: [e | {"id": key, "bbox": box} for key, box in odd.items()])
    check(settings_of("coco"))
    assert all(f"id {key} of " in check.err for key in (900, 901))
    assert "id 903 under id 904 of " in check.err


def test_a_shape_without_an_id_is_named_by_its_place(tmp_path, check):
    roboflow_voc(tmp_path)
    boxes = [voc_object("leaf", ends) for ends in [(1, 1, 9, 9), (50, 30, 60, 40), (70, 5, 75, 9)]]
    save(path := tmp_path / "train/a.xml", voc_file("".join(boxes)))
    check({"format": "vocxml", "train": {"images": "train"}, "test": {"images": "valid"}})
    assert f"(it covers no pixel): shape 2 of {path}, shape 3 of {path}." in check.err


def test_only_boxes_in_the_same_place_repeat_each_other():
    box, thin = spans.box(10, 10, 40, 40), spans.box(5, 40, 80, 6)
    crossed = [spans.turned(thin, angle, thin.mean(axis=0)) for angle in (30, -30)]
    shapes = [box, box + 9, *crossed, thin, spans.box(5, 43, 80, 6), box + 1, box]
    layers = [Layer(1, spans.polygon(points, (99, 99)), True) for points in shapes]
    assert repeats([*layers, layers[1]._replace(is_box=False)], 99) == {0: 7, 6: 7}


def test_rectangular_polygons_are_boxes_where_they_are_no_accident():
    upright = spans.box(3, 4, 10, 20)
    turned, kite = spans.turned(upright, 30, upright[0]), upright * [[1], [1.5], [1], [1]]
    assert are_boxes([upright, None, turned]).tolist() == [True, False, False]
    assert are_boxes([*[turned * [1, 3]] * 19, kite]).all()
    assert not are_boxes([upright, *[None] * 9]).any()
    assert not are_boxes([kite] * 5).any()


def test_an_outline_covers_the_ground_and_lies_under_smaller_shapes():
    def row(start, end):
        return spans.Spans(np.array([start]), np.array([end]))

    layers = [Layer(1, row(0, 8)), Layer(2, row(1, 7), is_box=True), Layer(3, row(5, 7))]
    paint(canvas := np.zeros((1, 8), int), layers, np.array([[0, 0, VOID, 1, 1, 1, VOID, 0]]))
    assert canvas.tolist() == [[1, 1, VOID, 2, 2, 3, 3, 1]]
